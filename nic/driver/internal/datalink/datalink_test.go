package datalink

import (
	"bytes"
	"flag"
	"fmt"
	"os"
	"reflect"
	"testing"

	"pgregory.net/rapid"

	"github.com/nicwarden/nicwarden/internal/packets/frames"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // The command line may choose another.
	_ = flag.Set("rapid.nofailfile", "true")
	os.Exit(m.Run())
}

// stable checks that what was accepted means the same once it is sent on.
func stable[B Body](t *testing.T, text []byte) {
	if b, err := Unmarshal[B](text); err == nil {
		if again, err := Unmarshal[B](Marshal(b)); err != nil || !bytes.Equal(Marshal(again), Marshal(b)) {
			t.Errorf("%+v came back as %+v: %v", b, again, err)
		}
	}
}

const card = `{"driver":"x","mac":"02:00:00:00:00:01","max_mtu":1500,"statistics":["ipackets","opackets","tx_handed_bytes","tx_done_bytes"],
	"properties":[{"name":"_a","access":"read-write","min":1,"max":9,"default":"3"}]}`

func FuzzDecode(f *testing.F) {
	for _, body := range []string{card, `{"protocol":1}`, `{"mac":"02:00:00:00:00:01","mtu":68,"multicast":["01:00:5e:00:00:01"]}`,
		string(frames.Append(make([]byte, lostLen), make([]byte, 14), 1))} {
		f.Add(Message{Kind: Reply, ID: 1, Body: []byte(body)}.Append(nil))
	}
	f.Fuzz(func(t *testing.T, packet []byte) {
		m, err := Decode(packet)
		if err != nil {
			return
		}
		if !bytes.Equal(m.Append(nil), packet) {
			t.Errorf("% x was read as %+v", packet, m)
		}
		for _, check := range []func(*testing.T, []byte){stable[Greeting], stable[Device], stable[Card], stable[Config], stable[State], stable[Failure]} {
			check(t, m.Body)
		}
		if batch, _, err := Received(m.Body); err == nil && frames.Fit(batch, MaxBatch) != len(batch) {
			t.Errorf("% x is no whole batch", batch)
		}
	})
}

func TestABatchIsWholeOrRefused(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := rapid.SliceOfN(rapid.SliceOfN(rapid.Byte(), 14, 99), 1, 9).Draw(t, "frames")
		body, ends := AppendNumber(nil, 7), map[int]bool{}
		for _, f := range want {
			body = frames.Append(body, f, 5)
			ends[len(body)] = true
		}
		batch, lost, err := Received(body)
		var got [][]byte
		for f := range frames.All(batch) {
			got = append(got, f)
		}
		if err != nil || lost != 7 || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %v, %d lost, %v", got, lost, err)
		}
		cut := rapid.IntRange(0, len(body)).Draw(t, "cut")
		if _, _, err := Received(body[:cut]); (err == nil) != ends[cut] {
			t.Fatalf("cut at %d: %v", cut, err)
		}
	})
}

func TestACardIsChecked(t *testing.T) {
	if _, err := Unmarshal[Card]([]byte(card)); err != nil {
		t.Fatal(err)
	}
	for old, bad := range map[string]string{`"x"`: `"\u001b[2J"`, "02:00": "01:00", "1500": "99999", `"ipackets",`: "", `"opackets"`: `"opackets","opackets"`,
		`"3"`: `"10"`, "read-write": "rw"} {
		if _, err := Unmarshal[Card](bytes.Replace([]byte(card), []byte(old), []byte(bad), 1)); err == nil {
			t.Errorf("%s in place of %s was taken", bad, old)
		}
	}
}

// Drivers are written against these numbers.
func TestTheNumbersOfVersion1(t *testing.T) {
	got := fmt.Sprint(Attach, Configure, Statistics, Hold, Pass, Read, Write, Hello, Reply, ReadDone, WriteDone, Update, Fault,
		Invalid, Unsupported, ReadOnly, Busy, TooLarge, NoLink, FileDevice, FileMemory, FileInterrupt, FileUnmask, FileTAP,
		Message{Reply, Busy, 0x0102, []byte("x")}.Append(nil)) //nolint:staticcheck // The bytes are no text.
	if want := "1 2 3 4 5 6 7 128 129 130 131 132 133 1 2 3 4 5 6 0 1 2 3 4 [129 4 0 0 2 1 0 0 120]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
