package managers

import (
	"context"
	"errors"
	"fmt"
	"path"
	"strings"
	"time"

	"github.com/godbus/dbus/v5"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
)

const (
	networkdService = "org.freedesktop.network1"
	networkdPath    = "/org/freedesktop/network1"
)

// A networkdLink is a link as systemd-networkd sees it.
type networkdLink struct {
	state string // the SETUP column of networkctl; "" if it knows no such link
	file  string
}

func (l networkdLink) managed() bool {
	return l.file != "" && (l.state == "configuring" || l.state == "configured")
}

func (l networkdLink) recipe() recipe {
	return recipe{Profile: l.file, Pending: l.state != "configured"}
}

func (l networkdLink) setting() nic.Setting { return l.recipe().setting(path.Base(l.file)) }

// networkdFile reads what networkd last wrote, which outlasts it.
func (f *Finder) networkdFile(link nl.Link) networkdLink {
	text, _ := readFile(fmt.Sprint(f.run(), "/systemd/netif/links/", link.Index()), mostConfig)
	var l networkdLink
	for line := range strings.Lines(text) {
		switch key, value, _ := strings.Cut(strings.TrimSpace(line), "="); key {
		case "ADMIN_STATE":
			l.state = value
		case "NETWORK_FILE":
			l.file = strings.Trim(value, `"`)
		}
	}
	return l
}

// networkdLink asks about a link, and notes the answer. The file alone would not
// do: a stuck networkd leaves that of the old interface, which had the same index.
func (f *Finder) networkdLink(ctx context.Context, link nl.Link) (networkdLink, error) {
	var (
		name   string
		object dbus.ObjectPath
		l      networkdLink
	)
	err := f.call(ctx, networkdService, networkdPath, networkdService+".Manager.GetLinkByIndex", int32(link.Index())).Store(&name, &object)
	switch {
	case err == nil:
		all, err := f.properties(ctx, networkdService, object, networkdService+".Link")
		if err != nil {
			return l, err
		}
		l = networkdLink{property[string](all, "AdministrativeState"), f.networkdFile(link).file}
	case named(err, networkdService+".NoSuchLink"):
	case errors.Is(err, errNoBus) || refused(err): // It works without a bus, too.
		if f.takeCensus().has(networkd) {
			l = f.networkdFile(link)
		}
	default:
		return l, err
	}
	f.note(link.Name, networkd, l.setting(), l.managed())
	return l, nil
}

func (f *Finder) resumeNetworkd(ctx context.Context, link nl.Link, want recipe) error {
	l, err := f.networkdLink(ctx, link)
	var grace time.Duration
	switch {
	case err != nil || l.managed() && l.file == want.Profile:
		return err
	case l.state == "":
		return fmt.Errorf("%s has not seen %s", networkd, link.Name)
	case l.state != "failed" && l.state != "unmanaged": // It awaits udev, or is matching the link.
		grace = time.Second
	}
	return f.pace.request(networkd+"/"+link.Name, l.state, grace, func() error {
		return f.call(ctx, networkdService, networkdPath, networkdService+".Manager.ReconfigureLink", int32(link.Index())).Err
	})
}
