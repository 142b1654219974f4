package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/nicwarden/nicwarden/internal/diagnosis/explain"
)

// mostAdvice bounds the advice that follows a table.
const mostAdvice = 200

func (a *app) explainCommand() *cobra.Command {
	return &cobra.Command{
		Use: "explain FILE...", Short: "Find the NIC errors in saved kernel logs, and say what to do", Args: wants(1, -1),
		Long: "Find the NIC errors in logs from dmesg, journalctl or syslog, and say what to do.\n" +
			"It also says what it read, lists the NICs that it saw, and quotes errors that it does not know.\n" +
			"A FILE may be compressed with gzip, bzip2, xz or zstd, or be - for standard input.\n" +
			"The rotations of one log are read oldest first. It needs neither the daemon nor root.",
		Example: "  journalctl -k -b -1 | nicwarden explain -\n  nicwarden explain /var/log/kern.log*",
		RunE:    func(cmd *cobra.Command, args []string) error { return a.explain(args, cmd.InOrStdin()) },
	}
}

// A flushingReader writes out what has been found before it waits for more input.
type flushingReader struct {
	io.Reader
	out *bufio.Writer
}

func (r flushingReader) Read(p []byte) (int, error) {
	_ = r.out.Flush() // The writer keeps its error.
	return r.Reader.Read(p)
}

// An explanation prints findings as they come.
type explanation struct {
	out           *bufio.Writer
	json, several bool
	file          string            // that of the table's last row
	kinds         []explain.Finding // the first of each NIC and class, with the count of all
}

// explain goes on after a file that it cannot read, and fails at the end.
func (a *app) explain(files []string, stdin io.Reader) error {
	x := explanation{out: bufio.NewWriter(a.stdout), json: a.json, several: len(files) > 1}
	r := explain.NewReader(x.print)
	var summary explain.Summary
	var failures []error
	for _, log := range explain.Logs(files) {
		for _, file := range log {
			if err := x.read(r, file, stdin); err != nil {
				failures = append(failures, err)
			}
		}
		var err error
		summary, err = r.End()
		if err != nil {
			return err
		}
	}
	verdict := summary.Verdict()
	if failures != nil && verdict > explain.Incomplete {
		verdict = explain.Incomplete
	}
	readAny := failures == nil || slices.ContainsFunc(summary.Files, func(f explain.File) bool { return f.Lines > 0 })
	if readAny && !a.json {
		x.printAdvice()
		x.printSummary(summary, verdict)
	}
	if err := x.out.Flush(); err != nil {
		return err
	}
	if readAny && a.json {
		a.warnOfTheRest(summary, verdict)
	}
	if summary.Cut > 0 {
		a.warn(fmt.Sprintf("%d lines were read only as far as %d KiB", summary.Cut, explain.LongestLine>>10))
	}
	return errors.Join(failures...)
}

func (x *explanation) read(r *explain.Reader, name string, log io.Reader) error {
	if name == "-" {
		name = "standard input"
	} else {
		f, err := os.Open(name)
		if err != nil {
			return err
		}
		defer f.Close() //nolint:errcheck // It was only read.
		log = f
	}
	err := r.Read(name, flushingReader{log, x.out})
	if _, named := errors.AsType[*fs.PathError](err); err == nil || named {
		return err
	}
	return fmt.Errorf("%s: %w", name, err)
}

func (x *explanation) print(f explain.Finding) error {
	if !x.several {
		f.File = ""
	}
	if x.json {
		return printJSON(x.out, f)
	}
	if x.kinds == nil {
		fmt.Fprintln(x.out, findingLine("LINE", "TIME", "NIC", "CLASS", "FATAL", "MESSAGE"))
	}
	if f.File != x.file {
		x.file = f.File
		fmt.Fprintln(x.out, printable(f.File+":"))
	}
	fatal := "no"
	if f.Fatal {
		fatal = "yes"
	}
	_, err := fmt.Fprintln(x.out, findingLine(fmt.Sprint(f.Line), f.Stamp, f.NIC, string(f.Class), fatal, counted(f.Message, f.Count)))
	f.Count = max(1, f.Count)
	same := func(k explain.Finding) bool { // The first may have come before the NIC had a name.
		return k.Class == f.Class && (k.NIC == f.NIC || k.NIC != "" && k.NIC == f.Address)
	}
	if i := slices.IndexFunc(x.kinds, same); i >= 0 {
		k := &x.kinds[i]
		k.NIC, k.Cure, k.Count = f.NIC, f.Cure, k.Count+f.Count
	} else if len(x.kinds) < mostAdvice {
		x.kinds = append(x.kinds, f)
	}
	return err
}
