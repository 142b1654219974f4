package explain

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"

	"github.com/nicwarden/nicwarden/ereports"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // The command line may choose another.
	os.Exit(m.Run())
}

const hang = "e1000e 0000:04:00.0 eth1: Detected Hardware Unit Hang:"

func read(log io.Reader, each func(Finding) error) (Summary, error) {
	r := NewReader(each)
	err := r.Read("log", log)
	summary, _ := r.End()
	return summary, err
}

func findings(t rapid.TB, log string) (all []Finding, totals Summary) {
	totals, err := read(iotest.HalfReader(strings.NewReader(log)), func(f Finding) error { all = append(all, f); return nil })
	if err != nil {
		t.Fatal(err)
	}
	return all, totals
}

func briefly(t rapid.TB, log string) (all []string) {
	found, _ := findings(t, log)
	for _, f := range found {
		all = append(all, fmt.Sprint(f.NIC, " ", strings.TrimPrefix(string(f.Class), "ereport.io."), " ", f.Fatal))
	}
	return all
}

// wrappers are the ways in which a message is saved, with the time that each gives.
var wrappers = []struct{ format, stamp, utc string }{
	{"%s", "", ""},
	{"[   12.500000] %s", "12.500000", ""},
	{"<3>[12.500000][  T812] %s", "12.500000", ""},
	{"3,77,12500000,-;%s", "12.500000", ""},
	{"kern  :err   : [   12.500000] %s", "12.500000", ""},
	{"\x1b[32m[   12.500000] \x1b[0m%s\x1b[0m", "12.500000", ""},
	{">  > [\u00a0 12.500000] %s  ", "12.500000", ""},
	{"[Tue Mar  3 04:05:06 2026] %s", "Mar  3 04:05:06 2026", "local"},
	{"[Di Mär  3 04:05:06 2026] %s", "Mär  3 04:05:06 2026", ""},
	{"2026-03-03T04:05:06,000000+01:00 %s", "2026-03-03T04:05:06,000000+01:00", "03:05:06"},
	{"Mar 03 04:05:06 web1 kernel: %s", "Mar 03 04:05:06", ""},
	{"/var/log/kern.log:91:Mar  3 04:05:06 web1 kernel: [12.500000] %s", "Mar  3 04:05:06", ""},
	{"2026-03-03T04:05:06+0100 web1 kernel: %s", "2026-03-03T04:05:06+0100", "03:05:06"},
	{"Tue 2026-03-03 04:05:06 UTC web1 kernel: %s", "2026-03-03 04:05:06 UTC", "04:05:06"},
	{"<3>1 2026-03-03T04:05:06.0Z web1 kernel - - - [12.5] %s", "2026-03-03T04:05:06.0Z", "04:05:06"},
	{"Tue Mar  3 04:05:06 2026 kern.err kernel: [12.5] %s", "Mar  3 04:05:06 2026", "local"},
	{"192.0.2.1: kern:     err: [2026-03-03T04:05:06.5Z]: %s", "2026-03-03T04:05:06.5Z", "04:05:06"},
	{"Mar  3 04:05:06 %s", "Mar  3 04:05:06", ""},
	{"2026-03-03 04:05:06 UTC %s", "2026-03-03 04:05:06 UTC", "04:05:06"},
	{"2026-03-03T04:05:06Z web1 kernel:[12.5] %s", "2026-03-03T04:05:06Z", "04:05:06"},
	{"[   12.500000] web1 kernel: %s", "12.500000", ""},
	{`{"_TRANSPORT":"kernel","__REALTIME_TIMESTAMP":"1772510706000000","MESSAGE":"%s"}`, "*", "04:05:06"},
	{"{\n\t\"MESSAGE\" : \"%s\",\n\t\"__REALTIME_TIMESTAMP\" : \"1772510706000000\",\n\t\"_TRANSPORT\" : \"kernel\"\n}", "*", "04:05:06"},
	{"{\n \"dmesg\": [\n  {\n   \"pri\": 3,\n   \"time\":    12.500000,\n   \"msg\": \"%s\"\n  }\n ]\n}", "12.500000", ""},
}

func TestFormats(t *testing.T) {
	for _, w := range wrappers {
		got, _ := findings(t, fmt.Sprintf(w.format, hang))
		if len(got) != 1 || got[0].Message != hang || w.stamp != "*" && got[0].Stamp != w.stamp || got[0].Cure != "ethtool -K eth1 tso off" {
			t.Errorf("%q: got %+v", w.format, got)
			continue
		}
		switch at := got[0].Time; {
		case w.utc == "" && at == nil:
		case w.utc == "local" && at != nil && at.Equal(time.Date(2026, 3, 3, 4, 5, 6, 0, time.Local)):
		case at == nil || at.UTC().Format(time.DateTime) != "2026-03-03 "+w.utc:
			t.Errorf("%q: the time is %v", w.format, at)
		}
	}
}

func TestADriversLineIsFoundBehindOtherPrefixes(t *testing.T) {
	for _, format := range []string{`"2026-03-03T04:05:06Z","err","%s"`, "[   12.500000] <3>%s", "03/03/2026 04:05:06 web1 %s", "the error is %s"} {
		if got := briefly(t, fmt.Sprintf(format, hang)); !slices.Equal(got, []string{"eth1 device.stall true"}) {
			t.Errorf("%q: got %q", format, got)
		}
	}
}

func TestOtherProgramsAreNotTheKernel(t *testing.T) {
	for _, format := range []string{
		"Mar  3 04:05:06 web1 root: %s", "Mar  3 04:05:06 web1 sshd[7]: user kernel: %s", "Mar  3 04:05:06 web1 app[7]: [1.5] %s",
		"2026-03-03T04:05:06+0100 web1 logger: %s", "<12>[1.5] %s", "user  :warn  : [1.5] %s", "12,1,1,-;%s",
		`{"_TRANSPORT":"syslog","SYSLOG_IDENTIFIER":"kernel","MESSAGE":"%s"}`,
	} {
		for _, message := range []string{hang, "NETDEV WATCHDOG: eth0 (igb): transmit queue 0 timed out"} {
			if got := briefly(t, fmt.Sprintf(format, message)); got != nil {
				t.Errorf("%q: got %q", format, got)
			}
		}
	}
}

const story = `pci 0000:05:00.0: [8086:1533] type 00 class 0x020000
pcieport 0000:00:1c.0: AER: Correctable error message received from 0000:05:00.0
igb 0000:05:00.0: PCIe Bus Error: severity=Correctable, type=Data Link Layer, (Receiver ID)
igb 0000:05:00.0:   device [8086:1533] error status/mask=00000040/00002000
igb 0000:05:00.0:    [ 6] BadTLP
nvme 0000:06:00.0: PCIe Bus Error: severity=Uncorrectable (Fatal), type=Inaccessible, (Unregistered Agent ID)
DMAR: [DMA Read] Request device [07:00.0] fault addr 1000 [fault reason 06] PTE Read access is not set
igc 0000:07:00.0 eth2: NIC Link is Down
igc: Failed to read reg 0x8!
Linux version 6.12.0
DMAR: [DMA Read] Request device [07:00.0] fault addr 1000 [fault reason 06] PTE Read access is not set
atlantic: Boot code hanged`

var storyTold = []string{"0000:05:00.0 pciex.dl.btlp false", "eth2 pciex.dma_fault true", "eth2 pciex.unreachable true", " device.intern_uncorr true"}

func TestErrorsFindTheirNIC(t *testing.T) {
	if diff := cmp.Diff(storyTold, briefly(t, story)); diff != "" {
		t.Error(diff)
	}
	if _, totals := findings(t, story); totals.Files[0].Lines != 12 || len(totals.OtherDevices) != 2 {
		t.Errorf("got %+v", totals)
	}
}

func TestIncidentsAndRepeats(t *testing.T) {
	got, _ := findings(t, "[1.0] "+hang+"\n[3.0] "+hang+"\nhost kernel: message repeated 4 times: [ [900.0] "+hang+"]")
	if len(got) != 3 || got[0].ENA != got[1].ENA || got[1].ENA == got[2].ENA || got[2].Count != 4 {
		t.Errorf("got %+v", got)
	}
}

func TestHowALogWasSavedMakesNoDifference(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var b strings.Builder
		for line := range strings.SplitSeq(story, "\n") {
			fmt.Fprintf(&b, rapid.SampledFrom(wrappers).Draw(t, "format").format+"\n", line)
			b.WriteString(rapid.SampledFrom([]string{"", "\n", "\x00\x00"}).Draw(t, "between"))
		}
		log := strings.ReplaceAll(b.String(), "\n", rapid.SampledFrom([]string{"\n", "\r\n", "\r"}).Draw(t, "ending"))
		switch rapid.IntRange(0, 4).Draw(t, "encoding") {
		case 1:
			log = "\ufeff" + log
		case 2:
			log, _ = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(log)
		case 3:
			log, _ = unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(log)
		case 4:
			var zipped bytes.Buffer
			w := gzip.NewWriter(&zipped)
			_, _ = io.WriteString(w, log)
			_ = w.Close()
			log = zipped.String()
		}
		if diff := cmp.Diff(storyTold, briefly(t, log)); diff != "" {
			t.Fatal(diff)
		}
	})
}

func TestLimitsAndRefusals(t *testing.T) {
	got, totals := findings(t, hang+strings.Repeat("x", 5*LongestLine)+"\r\n"+strings.Repeat("\x00", 5*LongestLine)+hang)
	if len(got) != 2 || got[1].Line != 2 || totals.Cut != 1 {
		t.Errorf("got %d findings and %+v", len(got), totals)
	}
	for input, want := range map[string]string{"LPKSHHRH": "journalctl", "\x04\x22\x4d\x18": "lz4cat", "\xfd7zXZ\x00": "xz data", "\x1f\x8b\x08": "gzip"} {
		if _, err := read(strings.NewReader(input), nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v", input, err)
		}
	}
}

// The reports are other people's, so they are kept beside the project.
func TestRealReports(t *testing.T) {
	reports, err := os.ReadFile("../../../../shared/kernel-log.jsonl")
	if err != nil {
		t.Skip(err)
	}
	kinds := map[string]ereports.Class{"tx-stall": ereports.DeviceStall, "command-timeout": ereports.DeviceNoResponse, "device-gone": ereports.BusUnreachable,
		"firmware-fatal": ereports.DeviceUncorrected, "pcie-correctable": ereports.BusPrefix, "pcie-uncorrectable": ereports.BusUncorrectable,
		"dma-fault": ereports.BusDMAFault, "thermal": ereports.DeviceThermal}
	for line := range bytes.Lines(reports) {
		var r struct {
			Driver, Kind, Device string
			Lines                []string
		}
		if err := json.Unmarshal(line, &r); err != nil {
			t.Fatal(err)
		}
		got, _ := findings(t, strings.Join(r.Lines, "\n"))
		fatal := slices.ContainsFunc(got, func(f Finding) bool { return f.Fatal })
		right := got == nil && r.Kind == "benign" || got != nil && r.Kind != "benign" && strings.HasPrefix(string(got[0].Class), string(kinds[r.Kind]))
		stray := slices.ContainsFunc(got, func(f Finding) bool { return f.Driver != r.Driver || f.NIC != r.Device && f.Address != r.Device })
		if !right || stray || fatal != (r.Kind != "benign" && r.Kind != "pcie-correctable") {
			t.Errorf("%s gave %+v", line, got)
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add(story)
	for _, w := range wrappers {
		f.Add(fmt.Sprintf(w.format, hang))
	}
	f.Fuzz(func(t *testing.T, log string) {
		_, _ = read(strings.NewReader(log), func(f Finding) error {
			if _, err := json.Marshal(f); err != nil || f.Class == "" || f.Advice == "" {
				t.Errorf("%+v: %v", f, err)
			}
			return nil
		})
	})
}

// BenchmarkExplain reads 1 GB in which every device is new, and compares the
// live heap at its end with that after a tenth.
func BenchmarkExplain(b *testing.B) {
	const size = 1e9
	b.SetBytes(size)
	for b.Loop() {
		r, w := io.Pipe()
		var peak [10]uint64
		go func() {
			for n, i := 0, 0; n < size; i++ {
				block := fmt.Sprintf("[1.0] igb %04x:%02x:00.0 eth%d: Detected Tx Unit Hang\n[1.0] DMAR: Request device [%02x:%02x.0] fault\n", i>>8&0xffff, i&0xff, i, i&0xff, i>>8&0x1f) +
					strings.Repeat("Mar  3 04:05:06 web1 kernel: [12.500000] audit: type=1400 apparmor=\"STATUS\" operation=\"profile_load\"\n", 50)
				written, _ := io.WriteString(w, block)
				if i%500 == 0 {
					var m runtime.MemStats
					runtime.GC()
					runtime.ReadMemStats(&m)
					peak[n/(size/10)] = max(peak[n/(size/10)], m.HeapAlloc)
				}
				n += written
			}
			_ = w.Close()
		}()
		if _, err := read(r, func(Finding) error { return nil }); err != nil {
			b.Fatal(err)
		}
		ratio := float64(slices.Max(peak[:])) / float64(peak[0])
		b.ReportMetric(float64(slices.Max(peak[:]))/(1<<20), "live-MiB")
		b.ReportMetric(ratio, "whole/tenth")
		if ratio > 1.5 {
			b.Errorf("the heap grew: %d", peak)
		}
	}
}
