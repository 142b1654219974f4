package managers

import (
	"context"
	"fmt"
	"time"

	"github.com/godbus/dbus/v5"
)

const (
	nmService = "org.freedesktop.NetworkManager"
	nmPath    = "/org/freedesktop/NetworkManager"
	nmNone    = dbus.ObjectPath("/")
)

// From NMDeviceState, NMDeviceCapabilities and NMActivationStateFlags.
const (
	nmDisconnected = 30
	nmPrepare      = 40
	nmIPCheck      = 80
	nmActivated    = 100

	nmIsSoftware = 0x4
	nmExternal   = 0x80
)

// An nmDevice is a link as NetworkManager sees it.
type nmDevice struct {
	path     dbus.ObjectPath // nmNone if it knows no such link
	state    uint32
	software bool
	// These describe its active connection, if it has one.
	uuid, id string
	external bool // only mirrors what someone else configured
}

func (d nmDevice) managed() bool {
	return d.uuid != "" && !d.external && d.state >= nmPrepare && d.state <= nmActivated
}

func (d nmDevice) recipe() recipe {
	return recipe{Profile: d.uuid, Software: d.software, Pending: d.state < nmIPCheck}
}

// nmDevice asks about a link, and notes the answer.
func (f *Finder) nmDevice(ctx context.Context, link string) (nmDevice, error) {
	d := nmDevice{path: nmNone}
	err := f.call(ctx, nmService, nmPath, nmService+".GetDeviceByIpIface", link).Store(&d.path)
	switch {
	case err == nil:
		err = f.describe(ctx, &d)
	case named(err, nmService+".UnknownDevice"):
		err = nil
	}
	if err == nil {
		f.note(link, networkManager, d.recipe().setting("connection "+d.id), d.managed())
	}
	return d, err
}

func (f *Finder) describe(ctx context.Context, d *nmDevice) error {
	device, err := f.properties(ctx, nmService, d.path, nmService+".Device")
	if err != nil {
		return err
	}
	d.state = property[uint32](device, "State")
	d.software = property[uint32](device, "Capabilities")&nmIsSoftware != 0
	path := property[dbus.ObjectPath](device, "ActiveConnection")
	if path == "" || path == nmNone {
		return nil
	}
	active, err := f.properties(ctx, nmService, path, nmService+".Connection.Active")
	d.uuid, d.id = property[string](active, "Uuid"), property[string](active, "Id")
	d.external = property[uint32](active, "StateFlags")&nmExternal != 0
	return err
}

func (f *Finder) resumeNM(ctx context.Context, link string, want recipe) error {
	d, err := f.nmDevice(ctx, link)
	if err != nil {
		return err
	}
	// Activating a connection that NetworkManager has just chosen itself would restart it.
	var grace time.Duration
	switch {
	case d.uuid == want.Profile && !d.external && d.state >= nmDisconnected && d.state <= nmActivated:
		return nil
	case d.path == nmNone && !want.Software:
		return fmt.Errorf("%s has not seen %s", networkManager, link)
	case d.state < nmDisconnected: // It awaits udev, the carrier or a parent.
		grace = time.Second
	case d.uuid == "" || d.state > nmActivated: // Autoconnect is a moment away, if it is on.
		grace = 80 * time.Millisecond
	}
	return f.pace.request(networkManager+"/"+link, fmt.Sprint(d.path, d.state), grace, func() error {
		var profile dbus.ObjectPath
		err := f.call(ctx, nmService, nmPath+"/Settings", nmService+".Settings.GetConnectionByUuid", want.Profile).Store(&profile)
		if err != nil {
			return err
		}
		return f.call(ctx, nmService, nmPath, nmService+".ActivateConnection", profile, d.path, nmNone).Err
	})
}
