package kernel

import (
	"cmp"

	"github.com/nicwarden/nicwarden/nic"
)

// refusal returns the error with which run would decline, and does nothing. It
// goes by r.bus and r.at where run would find out from the device, so the fault
// need not be real. TestRefusalIsThatOfTheRungs holds the two together.
func (r *reset) refusal() error {
	if err := cmp.Or(r.checkOwner(), r.checkHang(), r.checkVictims()); err != nil {
		return err
	}
	switch rung, usb := r.offer.Rung, r.at.USB.Dir != ""; {
	case usb && (rung == nic.RungFunction || rung == nic.RungBus):
		return r.checkDriverCanStop(^dead)
	case rung == nic.RungMend, rung == nic.RungFunction && r.offer.KeepsInterface:
		return r.mendRefusal()
	case rung == nic.RungRebind, rung == nic.RungFunction:
		if err := r.enableRefusal(); err != nil || !r.at.PCI && !r.stuck() {
			return err
		}
		return r.checkDriverCanStop(^dead)
	case rung == nic.RungBus && !r.whole:
		return errSharedBus
	case rung == nic.RungBus, rung == nic.RungRemove:
		return cmp.Or(r.enableRefusal(), r.removeRefusal())
	}
	return r.checkDriverCanStop(0)
}

func (r *reset) mendRefusal() error {
	if err := r.checkMendable(); err != nil {
		return err
	}
	switch {
	case r.bus != 0 && r.at.lockedDown:
		return errLockdown
	case r.bus&cutOff == 0 && r.offer.Rung == nic.RungMend: // The link is left alone.
		return nil
	}
	return r.checkDriverCanStop(r.bus) // That has been mended.
}

func (r *reset) enableRefusal() error {
	if r.at.PCI && r.at.lockedDown && r.bus&cutOff != 0 && r.bus&dead == 0 {
		return r.checkLockedDownUnbind()
	}
	return nil
}

func (r *reset) removeRefusal() error {
	_, err := r.needsFence(func() bool { return r.bus&nic.BusUnreachable == 0 })
	return err
}
