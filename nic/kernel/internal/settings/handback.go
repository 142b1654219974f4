package settings

import (
	"context"
	"net/netip"
	"strings"
	"time"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

const (
	// managerPatience is how long a manager may take to get its lease again, and
	// mutePatience how long to answer at all.
	managerPatience, mutePatience = 10 * time.Second, 3 * time.Second
	managerPoll                   = 50 * time.Millisecond
)

// HandBack asks each manager in want to take its link again, and waits a while
// for it and for its addresses. It returns the keys of those addresses, and of
// their routes, that a manager has replaced with others. It also says when the
// managers' global addresses were all back, if the managers are.
func (k *Keeper) HandBack(c *nl.Conn, index uint32, want nic.Settings) (replaced []string, addressed time.Time) {
	j, err := k.begin(c, index)
	if err != nil {
		return nil, addressed
	}
	j.plan = planOf(want)
	began := time.Now()
	ctx, cancel := context.WithTimeout(c.Context(), managerPatience)
	defer cancel()
	for answered := began; ctx.Err() == nil && time.Since(answered) < mutePatience; time.Sleep(managerPoll) {
		all := progress{back: true, addressed: true}
		for p, settings := range j.plan {
			for key, s := range settings {
				if !managerSection.owns(key) {
					continue
				}
				one, err := j.handBack(ctx, p, key, s)
				all = progress{append(all.replaced, one.replaced...), all.back && one.back, all.addressed && one.addressed}
				if !one.back && err == nil {
					answered = time.Now()
				}
			}
		}
		replaced = all.replaced
		if !all.addressed {
			addressed = time.Time{}
		} else if addressed.IsZero() {
			addressed = time.Now()
		}
		if all.back {
			return replaced, addressed
		}
	}
	return replaced, time.Time{}
}

// progress is how far a manager has come.
type progress struct {
	replaced []string
	// back says that it is in charge and has its lease. A link may be addressed,
	// and so serve, seconds earlier.
	back, addressed bool
}

// handBack takes one step with one manager of one link.
func (j *job) handBack(ctx context.Context, p place, key string, s nic.Setting) (progress, error) {
	t := j.nic
	if p.link != "" {
		link, err := j.home.c.LinkNamed(nameIn(p.link))
		if err != nil { // The manager may make it.
			return progress{}, j.Host.Managers.Resume(ctx, nl.Link{Name: nameIn(p.link)}, key, s)
		}
		t = &target{stack: j.home, Link: link, place: p}
	}
	inCharge := j.Host.Managers.InCharge(ctx, t.Link, key, s)
	now, err := t.addressesOf(s.Owner)
	if !inCharge {
		return progress{addressed: now.addressed}, j.Host.Managers.Resume(ctx, t.Link, key, s)
	}
	return now, err
}

// addressesOf compares a manager's addresses with those that it had.
func (t *target) addressesOf(owner string) (progress, error) {
	have := newFound()
	if err := addressSection.read(t, have); err != nil {
		return progress{}, err
	}
	now, want := progress{back: true, addressed: true}, t.plan[t.place]
	for _, key := range want.Missing(have.Settings) {
		old, ok := addressIn(key)
		switch leased := !want[key].Expires.IsZero(); {
		case !ok || !addressSection.owns(key) || want[key].Owner != owner:
		case leased && t.hasAnother(old, owner, have.Settings):
			now.replaced = append(append(now.replaced, t.place.prefix()+key), t.routesOf(owner, old.Is4())...)
		default:
			// Only a lease takes time, and a router advertises when it likes.
			now.back = now.back && (!leased || !old.Is4())
			now.addressed = now.addressed && !old.IsGlobalUnicast()
		}
	}
	return now, nil
}

func addressIn(key string) (netip.Addr, bool) {
	text, _, _ := strings.Cut(key[strings.Index(key, "/")+1:], "/")
	addr, err := netip.ParseAddr(text)
	return addr, err == nil
}

// hasAnother reports whether the owner has given the link a new address of the same kind.
func (t *target) hasAnother(old netip.Addr, owner string, have nic.Settings) bool {
	for key, s := range have {
		_, had := t.plan[t.place][key]
		if addr, _ := addressIn(key); !had && s.Owner == owner && !s.Expires.IsZero() && addr.Is4() == old.Is4() && addr.IsGlobalUnicast() == old.IsGlobalUnicast() {
			return true
		}
	}
	return false
}

func (j *job) routesOf(owner string, v4 bool) (keys []string) {
	for key, s := range j.plan[place{link: wholeStack}] {
		if to, ok := addressIn(key); ok && s.Owner == owner && to.Is4() == v4 {
			keys = append(keys, key)
		}
	}
	return keys
}
