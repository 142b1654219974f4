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
// their routes, that a manager has replaced with others.
func (k *Keeper) HandBack(c *nl.Conn, index uint32, want nic.Settings) (replaced []string) {
	j, err := k.begin(c, index)
	if err != nil {
		return nil
	}
	j.plan = planOf(want)
	began := time.Now()
	ctx, cancel := context.WithTimeout(c.Context(), managerPatience)
	defer cancel()
	for answered := began; ctx.Err() == nil && time.Since(answered) < mutePatience; time.Sleep(managerPoll) {
		done := true
		replaced = nil
		for p, settings := range j.plan {
			for key, s := range settings {
				if !managerSection.owns(key) {
					continue
				}
				lapsed, back, err := j.handBack(ctx, p, key, s)
				replaced, done = append(replaced, lapsed...), done && back
				if !back && err == nil {
					answered = time.Now()
				}
			}
		}
		if done {
			break
		}
	}
	return replaced
}

// handBack takes one step with one manager of one link.
func (j *job) handBack(ctx context.Context, p place, key string, s nic.Setting) (replaced []string, back bool, err error) {
	t := j.nic
	if p.link != "" {
		link, err := j.home.c.LinkNamed(nameIn(p.link))
		if err != nil { // The manager may make it.
			return nil, false, j.Host.Managers.Resume(ctx, nl.Link{Name: nameIn(p.link)}, key, s)
		}
		t = &target{stack: j.home, Link: link, place: p}
	}
	if !j.Host.Managers.InCharge(ctx, t.Link, key, s) {
		return nil, false, j.Host.Managers.Resume(ctx, t.Link, key, s)
	}
	have := newFound()
	if err := addressSection.read(t, have); err != nil {
		return nil, false, err
	}
	back = true
	for _, key := range j.plan[p].Missing(have.Settings) {
		old, ok := addressIn(key)
		switch {
		case !ok || j.plan[p][key].Owner != s.Owner || j.plan[p][key].Expires.IsZero(): // Only a lease takes time.
		case t.hasAnother(old, s.Owner, have.Settings):
			replaced = append(append(replaced, p.prefix()+key), j.routesOf(s.Owner, old.Is4())...)
		default:
			back = back && !old.Is4() // A router advertises when it likes.
		}
	}
	return replaced, back, nil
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
