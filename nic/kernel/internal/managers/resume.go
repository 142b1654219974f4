package managers

import (
	"context"
	"maps"
	"strings"
	"sync"
	"time"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

// Resumes reports whether the manager with this key configures its link, and
// must be handed it back. The others are only shown.
func Resumes(key string) bool { return key == KeyPrefix+networkManager || key == KeyPrefix+networkd }

// Resume hands the link back to a manager, unless that is in charge or about to
// be. It does not wait: call it again until InCharge. An error may pass.
func (f *Finder) Resume(ctx context.Context, link nl.Link, key string, s nic.Setting) error {
	switch key {
	case KeyPrefix + networkManager:
		return f.resumeNM(ctx, link.Name, recipeOf(s))
	case KeyPrefix + networkd:
		return f.resumeNetworkd(ctx, link, recipeOf(s))
	}
	return nil
}

// InCharge asks a manager whether it has the link as it did when s was
// recorded, and updates what Of returns. One that does not answer has not.
func (f *Finder) InCharge(ctx context.Context, link nl.Link, key string, s nic.Setting) bool {
	var state interface {
		managed() bool
		recipe() recipe
	}
	var err error
	switch key {
	case KeyPrefix + networkManager:
		state, err = f.nmDevice(ctx, link.Name)
	case KeyPrefix + networkd:
		state, err = f.networkdLink(ctx, link)
	default:
		return false
	}
	if err != nil {
		f.update(link.Name, func(l *linkState) { l.mute = key })
	}
	return err == nil && state.managed() && state.recipe().meets(recipeOf(s))
}

func (r recipe) meets(want recipe) bool {
	return r.Profile == want.Profile && (!r.Pending || want.Pending)
}

// Advice returns the command that hands the link back, or "" if none is needed.
func Advice(key string, s nic.Setting, link string) string {
	switch key {
	case KeyPrefix + networkManager:
		return "nmcli connection up uuid " + quote(recipeOf(s).Profile) + " ifname " + quote(link)
	case KeyPrefix + networkd:
		return "networkctl reconfigure " + quote(link)
	}
	return ""
}

// quote makes s one word for a shell.
func quote(s string) string {
	const plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-"
	if s != "" && strings.Trim(s, plain) == "" {
		return s
	}
	return "'" + strings.ReplaceAll(printable(s), "'", `'\''`) + "'"
}

// A pace keeps repeated calls of Resume from restarting a manager's work.
type pace struct {
	mu      sync.Mutex
	periods map[string]period // guarded by mu; by manager and link
}

// A period is a time for which a link has been seen in one state.
type period struct {
	state             string
	since, last, sent time.Time
}

const (
	// respite is how long a request may take to show in the manager's state.
	respite = 2 * time.Second
	// lapse ends a period. A slow manager alone can put seconds between two calls.
	lapse = 10 * time.Second
)

// request calls send if the link has been in this state for grace, and no
// earlier request may still be under way.
func (p *pace) request(key, state string, grace time.Duration, send func() error) error {
	if !p.due(key, state, grace) {
		return nil
	}
	err := send()
	if refused(err) {
		p.mu.Lock()
		defer p.mu.Unlock()
		s := p.periods[key]
		s.sent = time.Time{}
		p.periods[key] = s
	}
	return err
}

func (p *pace) due(key, state string, grace time.Duration) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.periods == nil {
		p.periods = map[string]period{}
	}
	now := time.Now()
	maps.DeleteFunc(p.periods, func(_ string, s period) bool { return now.Sub(s.last) > lapse })
	s := p.periods[key]
	if s.state != state {
		s.state, s.since = state, now
	}
	due := now.Sub(s.since) >= grace && now.Sub(s.sent) >= respite
	if due {
		s.sent = now
	}
	s.last = now
	p.periods[key] = s
	return due
}
