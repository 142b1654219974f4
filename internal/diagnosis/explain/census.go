package explain

import (
	"slices"
	"strings"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/diagnosis/kernlog"
)

// mostKeys and mostWaiting bound a census.
const mostKeys, mostWaiting = 16384, 256

// A card is what a log has told of one NIC.
type card struct {
	name, address, driver string

	ena      ereports.ENA
	lastLine int
	lastAt   moment
}

// A census knows a log's NICs. The IOMMU and the PCI core name a device by its
// address alone, so their errors wait until a line shows it to be a NIC.
type census struct {
	cards   map[key]*card
	waiting []event
}

// A key has one field set. A driver's key leads to the NIC that it last spoke of.
type key struct{ name, address, driver string }

func (c *census) find(m kernlog.Message) *card {
	switch {
	case m.Interface != "":
		return c.cards[key{name: m.Interface}]
	case m.Address != "":
		return c.cards[key{address: m.Address}]
	}
	return c.cards[key{driver: m.Driver}]
}

// learn notes the NIC in a message, and returns the errors that waited for it.
func (c *census) learn(e event) (ready []event) {
	m := e.Message
	if m.Interface == "" && m.Address == "" {
		return nil
	}
	if c.cards == nil || len(c.cards) > mostKeys {
		c.cards = map[key]*card{}
	}
	found := c.find(m)
	// The kernel's watchdog gives a name, and the driver that it calls an address.
	if last := c.cards[key{driver: m.Driver}]; found == nil && m.Interface == "" && last != nil && last.address == "" && e.line-last.lastLine < incidentLines {
		found = last
	}
	if found == nil || m.Address != "" && found.address != "" && found.address != m.Address {
		// Under a new name it may be another port of the same function.
		found = c.cards[key{address: m.Address}]
		if found == nil || found.name != "" {
			found = &card{}
		}
	}
	update := func(field *string, value string) {
		if value != "" && *field != value {
			*field = strings.Clone(value) // Not the whole line.
		}
	}
	update(&found.name, m.Interface)
	update(&found.address, m.Address)
	update(&found.driver, m.Driver)
	for _, k := range []key{{name: found.name}, {address: found.address}, {driver: found.driver}} {
		if k != (key{}) {
			c.cards[k] = found
		}
	}
	c.waiting = slices.DeleteFunc(c.waiting, func(e event) bool {
		mine := e.Address != "" && e.Address == found.address || e.Address == "" && e.Driver != "" && e.Driver == found.driver
		if mine {
			ready = append(ready, e)
		}
		return mine
	})
	return ready
}

// hold keeps an error whose device is not known. It may return the oldest in exchange.
func (c *census) hold(e event) (oldest event, evicted bool) {
	for i, w := range c.waiting {
		if w.Address == e.Address && w.Driver == e.Driver && w.Class == e.Class && w.Remedy == e.Remedy {
			c.waiting[i].count += e.count
			return event{}, false
		}
	}
	evicted = len(c.waiting) == mostWaiting
	if evicted {
		oldest = c.waiting[0]
		c.waiting = slices.Delete(c.waiting, 0, 1)
	}
	c.waiting = append(c.waiting, e)
	return oldest, evicted
}
