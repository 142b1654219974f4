// Package config defines the daemon's options, and reads them from its file.
package config

import (
	"log/slog"
	"time"

	"github.com/spf13/pflag"

	"github.com/nicwarden/nicwarden/fma"
	"github.com/nicwarden/nicwarden/internal/daemon/hook"
	"github.com/nicwarden/nicwarden/internal/daemon/schedule"
	"github.com/nicwarden/nicwarden/supervisor"
)

const day = 24 * time.Hour

// A Config holds a value for every option.
type Config struct {
	// Path is that of the file that was read, if one was.
	Path string
	// NICs say which to supervise, and how they differ from Policy.
	NICs  []NIC
	flags []option // outrank those of NICs
	// observesAll says that the top of the file has set observe.
	observesAll bool

	Drives        []Drive
	DriverProgram string

	Listen string
	Group  int // below 0 for none

	Policy    supervisor.Policy
	LogLevel  slog.Level
	Diagnosis fma.Policy
	Hook      hook.Program

	KeepFor   time.Duration
	KeepBytes int64

	Prune, Audit, Maintenance schedule.Spec
	AuditMends                bool
	Window                    time.Duration
}

// Default returns the values that hold where no option is given.
func Default() Config {
	return Config{
		Policy: supervisor.DefaultPolicy(), Diagnosis: fma.DefaultPolicy(), Hook: hook.Program{Timeout: 10 * time.Second},
		Group: -1, KeepFor: 400 * day, KeepBytes: 256 << 20,
		Prune: schedule.Must("@hourly"), Audit: schedule.Must("*/15 * * * *"), Window: time.Hour,
	}
}

// oldNames are options that keep working beside their plainer names.
var oldNames = map[string]string{"maintenance": "reset-degraded", "maintenance-for": "reset-degraded-for"}

// Flags returns the options, which write to c.
func (c *Config) Flags() *pflag.FlagSet {
	f := policyFlags(&c.Policy)
	f.Var(drives{&c.Drives}, "drive", "run nicwarden's own driver for this device, as this interface; may be repeated")
	f.Var(program{&c.DriverProgram}, "driver-program", "run this as the driver of those devices, in place of the built-in ones")
	f.Var(address{&c.Listen}, "listen", "serve /metrics, /healthz and the status page here, such as 127.0.0.1:9747")
	f.Var(group{&c.Group}, "group", "let this group read status and history")
	f.TextVar(&c.LogLevel, "log-level", c.LogLevel, "the least `level` that is logged: debug, info, warn or error")

	d := &c.Diagnosis
	f.TextVar(&d.Device, "serd-device", d.Device, "open a case at more than `N/TIME` device errors")
	f.TextVar(&d.Correctable, "serd-correctable", d.Correctable, "open a case at more than `N/TIME` correctable PCIe errors of one type")
	f.TextVar(&d.Poisoned, "serd-poisoned", d.Poisoned, "open a case at more than `N/TIME` non-fatal poisoned packets")
	f.TextVar(&d.Link, "serd-link", d.Link, "open a case at more than `N/TIME` link errors")
	f.TextVar(&d.Thermal, "serd-thermal", d.Thermal, "open a case at more than `N/TIME` warnings of heat")
	f.Var(length{&d.Lost, time.Second, day}, "case-lost", "open a case when service has been lost this long")
	f.Var(length{&d.Impaired, time.Second, 365 * day}, "case-degraded", "open a case when a narrow, slow or unhealthy NIC has been degraded this long")
	f.BoolVar(&d.ApplyCures, "apply-cures", d.ApplyCures, "make and pin a driver's known lasting cure when a case calls for it")
	f.BoolVar(&d.Retire, "retire", d.Retire, "stop retrying a NIC that no reset cures, while another path works")
	f.Var(program{&c.Hook.Path}, "hook", "run this on lost, degraded, restored and a new case, with the event on standard input")
	f.Var(length{&c.Hook.Timeout, 100 * time.Millisecond, time.Hour}, "hook-timeout", "kill the hook after this long")

	f.Var(length{&c.KeepFor, 0, 36500 * day}, "keep-for", "prune ereports older than this; 0 sets no limit")
	f.Var(size{&c.KeepBytes}, "keep-size", "prune the oldest ereports beyond this size; 0 sets no limit")
	f.TextVar(&c.Prune, "prune", c.Prune, "when to prune the history, as a `cron` spec")
	f.TextVar(&c.Audit, "audit", c.Audit, "when to compare pinned settings with the device, as a `cron` spec")
	f.BoolVar(&c.AuditMends, "audit-mend", c.AuditMends, "set again what an audit finds changed")
	f.TextVar(&c.Maintenance, "reset-degraded", c.Maintenance, "when to reset NICs that are degraded, as a `cron` spec; --maintenance is the same")
	f.Var(length{&c.Window, time.Second, 7 * day}, "reset-degraded-for", "how long from then such resets may begin; --maintenance-for is the same")
	for old, name := range oldNames {
		f.Var(f.Lookup(name).Value, old, "")
		f.Lookup(old).Hidden = true
	}
	return f
}

// policyFlags returns the options that can differ from one NIC to another.
func policyFlags(p *supervisor.Policy) *pflag.FlagSet {
	const ms = time.Millisecond
	f, w := pflag.NewFlagSet("", pflag.ContinueOnError), &p.Watchdog
	f.SortFlags = false
	f.BoolVar(&p.Observe, "observe", p.Observe, "report what would be done, and write nothing to the device")
	f.Var(Rung{&p.Highest}, "highest-rung", "the harshest reset allowed")
	f.BoolVar(&p.DestroyAssignedVFs, "destroy-assigned-vfs", p.DestroyAssignedVFs, "allow resets that take a virtual function from a virtual machine")
	f.BoolVar(&p.LeaveSockets, "leave-sockets", p.LeaveSockets, "never touch other programs' sockets; those that a reset cuts loose are only named")
	f.BoolVar(&p.Poll, "poll", p.Poll, "sample on the clock alone, with no BPF timer; that is slower, and costs more")
	f.Var(length{&w.Interval, 10 * ms, 10 * time.Second}, "sample-interval", "time between samples while anything is in doubt; when polling, else twice this")
	f.Var(length{&w.TxStall, 100 * ms, time.Hour}, "tx-stall", "how long firm evidence of a transmit stall or bus fault must last")
	f.Var(length{&w.RxStall, 100 * ms, time.Hour}, "rx-stall", "how long a steady flow and all neighbours must be silent to be reported")
	f.Var(length{&w.Indirect, 500 * ms, time.Hour}, "indirect-stall", "how long weaker evidence of a stall must last")
	f.Var(length{&w.Command, time.Second, time.Hour}, "command-timeout", "deadline of a request to the device")
	f.Var(length{&w.Grace, time.Second, time.Hour}, "driver-grace", "time allowed for a driver's own recovery")
	f.Var(length{&w.Probe, 0, time.Hour}, "probe-interval", "time between routine test frames; 0 sends them only after a reset")
	f.Var(length{&p.LinkTimeout, time.Second, time.Hour}, "link-timeout", "how long a recovery stays in drop-mode for the link; after that it is awaited outside")
	f.Var(length{&p.SilencePatience, time.Second, 365 * day}, "silence-patience", "how long silence alone must last to earn its one reset")
	return f
}
