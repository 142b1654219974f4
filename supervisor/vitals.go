package supervisor

import "github.com/nicwarden/nicwarden/nic"

// Vitals are what is cheap to know of a NIC, for those who ask often.
type Vitals struct {
	nic.Identity
	Observe           bool
	Service           Service
	Link              string // as in Status
	Stranded, Retired bool
}

// Vitals describes every NIC. Wherever a NIC's name is wanted, its Key will do.
func (s *Supervisor) Vitals() (all []Vitals) {
	for _, m := range s.all() {
		v, _ := m.board.read()
		all = append(all, Vitals{Identity: v.id, Observe: m.policy.Observe, Service: v.service(), Link: v.link(), Stranded: v.waiting, Retired: v.retired})
	}
	return all
}
