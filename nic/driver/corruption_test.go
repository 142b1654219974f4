package driver

import (
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/nic/driver/internal/chipsim"
	"github.com/nicwarden/nicwarden/supervisor"
)

// survives puts traffic through whatever has been done to the rig. A driver may
// claim that its link is down, so the last resort is a reset on request.
func (r *rig) survives() {
	f := plain(chipsim.MAC, 200)
	r.arrive(f, f, f, f)
	r.send(unaided(f), unaided(f), unaided(f))
	time.Sleep(250 * time.Millisecond)
	for range 8 {
		if r.carries() {
			break
		}
		time.Sleep(250 * time.Millisecond)
	}
	for began := time.Now(); !r.carries() || r.status().Service == supervisor.Lost; time.Sleep(time.Second) {
		_ = r.sup.Reset(r.Context(), "nw0", "")
		if time.Since(began) > time.Minute {
			r.Fatalf("service is not back: %+v", r.status())
		}
	}
	if r.sup.Vitals()[0].Stuck {
		r.Fatal("the supervisor is stuck")
	}
}

func TestAn8255xThatStoredAFrameAstrayHearsAgainWithNoReset(t *testing.T) {
	supervised(t, "82559ER", func(r *rig) {
		f := plain(chipsim.MAC, 60)
		r.arrive(f, f, f)
		time.Sleep(2 * time.Second)
		r.news()
		r.do(func() { r.card.MisleadReceiver(0) })
		equal(r, "frames heard at once", len(r.arrive(f)), 0)
		time.Sleep(1500 * time.Millisecond)
		equal(r, "frames heard later", len(r.arrive(f, f)), 2)
		equal(r, "ereports", r.news(), "")
	})
}

func FuzzDescriptors(f *testing.F) {
	f.Add(false, uint8(1), []byte("\x00\x00\x00\x00\x00\x00\x00\x00\x00\x08\x00\x00\x01\x00\x00\x00"), []byte("\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00"))
	f.Add(true, uint8(0), []byte("\x00\xa0\x00\x80\x00\x00\x00\x00\x00\x00\x00\x00\x05\xc0"), tcp{payload: 3000}.large(1000))
	f.Fuzz(func(t *testing.T, e100 bool, which uint8, descriptors, fromTheTAP []byte) {
		supervised(t, map[bool]string{false: "82574L", true: "82559ER"}[e100], func(r *rig) {
			r.send(append(fromTheTAP[:len(fromTheTAP):len(fromTheTAP)], make([]byte, 10)...))
			r.do(func() { r.card.Scribble(int(which), descriptors) })
			r.survives()
		})
	})
}

func FuzzWhatADriverSays(f *testing.F) {
	f.Add([]byte("\x84\x00\x00\x00\x00\x00\x00\x00" + `{"link":true,"speed":7,"values":{"autoneg":"x"}}`))
	f.Add([]byte("\x85\x00\x00\x00\x00\x00\x00\x00" + `{"class":"ereport.io.device.stall","detail":"x"}`))
	f.Add([]byte("\x82\x00\x00\x00\x03\x00\x00\x00" + "\x00\x00\x00\x00\x00\x00\x00\x00" + "\x00\x00\x0e\x0012345678abcdefghijklmn"))
	f.Fuzz(func(t *testing.T, packet []byte) {
		supervised(t, "82574L", func(r *rig) {
			r.do(func() { r.driver.replies <- packet })
			r.survives()
		})
	})
}
