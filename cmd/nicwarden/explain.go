package main

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/nicwarden/nicwarden/internal/diagnosis/explain"
)

// mostAdvice bounds the advice that follows a table.
const mostAdvice = 200

func (a *app) explainCommand() *cobra.Command {
	return &cobra.Command{
		Use: "explain FILE", Short: "Find the NIC errors in a saved kernel log, and say what to do", Args: wants(1, 1),
		Long:    "Find the NIC errors in a log from dmesg, journalctl or syslog, and say what to do.\nFILE may be - for standard input. It needs neither the daemon nor root.",
		Example: "  journalctl -k -b -1 | nicwarden explain -\n  nicwarden explain /var/log/kern.log.2.gz",
		RunE: func(cmd *cobra.Command, args []string) error {
			if args[0] == "-" {
				return a.explain(cmd.InOrStdin(), "standard input")
			}
			f, err := os.Open(args[0])
			if err != nil {
				return err
			}
			return cmp.Or(a.explain(f, args[0]), f.Close())
		},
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

func (a *app) explain(log io.Reader, name string) error {
	w := bufio.NewWriter(a.stdout)
	var kinds []explain.Finding // the first of each NIC and class, with the count of all
	totals, err := explain.Read(flushingReader{log, w}, func(f explain.Finding) error {
		if a.json {
			return printJSON(w, f)
		}
		if kinds == nil {
			fmt.Fprintln(w, findingLine("LINE", "TIME", "NIC", "CLASS", "FATAL", "MESSAGE"))
		}
		fatal := "no"
		if f.Fatal {
			fatal = "yes"
		}
		_, err := fmt.Fprintln(w, findingLine(fmt.Sprint(f.Line), f.Stamp, f.NIC, string(f.Class), fatal, counted(f.Message, f.Count)))
		f.Count = max(1, f.Count)
		if i := slices.IndexFunc(kinds, func(k explain.Finding) bool { return k.NIC == f.NIC && k.Class == f.Class }); i >= 0 {
			kinds[i].Count += f.Count
		} else if len(kinds) < mostAdvice {
			kinds = append(kinds, f)
		}
		return err
	})
	for _, k := range kinds {
		fmt.Fprintf(w, "\n%s\n  %s\n", printable(cmp.Or(k.NIC, k.Driver)+": "+counted(k.Detail, k.Count)), printable(k.Advice))
		if k.Cure != "" {
			fmt.Fprintln(w, "   ", printable(k.Cure))
		}
	}
	if kinds == nil && !a.json && err == nil {
		fmt.Fprintf(w, "no ereports in %d lines\n", totals.Lines)
	}
	if err = cmp.Or(err, w.Flush()); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	if totals.Cut > 0 {
		a.warn(fmt.Sprintf("%d lines were read only as far as %d KiB", totals.Cut, explain.LongestLine>>10))
	}
	if totals.Strangers > 0 {
		a.warn(fmt.Sprintf("left out %d PCIe or IOMMU errors of devices that this log does not show to be NICs", totals.Strangers))
	}
	return nil
}

func findingLine(line, stamp, nic, class, fatal, message string) string {
	return printable(fmt.Sprintf("%6s  %-15s  %-12s  %-32s  %-5s  %s", line, cmp.Or(stamp, "-"), cmp.Or(nic, "-"), class, fatal, message))
}
