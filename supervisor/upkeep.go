package supervisor

import (
	"context"
	"fmt"
	"strings"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
)

// Audit compares a NIC's pinned settings with the device, and posts an ereport
// when it finds a new difference. With mend set, it then pins them again.
func (s *Supervisor) Audit(ctx context.Context, name string, mend bool) error {
	m, err := s.find(name)
	if err != nil {
		return err
	}
	return m.request(ctx, toRead, func(ctx context.Context) error { return m.audit(ctx, mend && !m.policy.Observe) })
}

func (m *machine) audit(ctx context.Context, mend bool) error {
	// Without a link, drivers misreport some settings.
	if len(m.pins()) == 0 || !m.sample.Carrier {
		return nil
	}
	if err := m.refresh(ctx); err != nil {
		return err
	}
	var differences []string
	drifted := map[string]string{}
	for _, key := range (nic.Settings{}).With(m.pins()).Missing(m.record.Learned) {
		drifted[key] = m.pins()[key]
		differences = append(differences, fmt.Sprintf("%s is %q, not %q", key, m.record.Learned[key].Value, drifted[key]))
	}
	text, told := strings.Join(differences, "; "), m.learner.drift
	m.learner.drift = text
	if text == "" {
		return nil
	}
	var err error
	detail := "pinned settings differ from the device: " + text
	if mend {
		if err = m.change(ctx, drifted); err == nil {
			detail, m.learner.drift = detail+"; they were set again", ""
		}
	}
	if text != told {
		m.post(ereports.Ereport{Class: ereports.SettingsDrift, Detail: detail})
	}
	return err
}

// Accept takes a NIC's present link speed for its usual one.
func (s *Supervisor) Accept(ctx context.Context, name string) error {
	m, err := s.find(name)
	if err != nil {
		return err
	}
	return m.request(ctx, toRead, func(context.Context) error {
		m.record.Usual.Speed = m.link.speed
		m.dog.Expect(m.link.speed)
		m.save()
		return nil
	})
}
