package main

import (
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nicwarden/nicwarden/internal/base/keyname"
	"github.com/nicwarden/nicwarden/internal/daemon/control"
	"github.com/nicwarden/nicwarden/supervisor"
)

// mainSettings are what people most often look for, as get takes them.
var mainSettings = strings.Fields(`admin alias mac mtu master address/ autoneg speed duplex negotiated pause.rx pause.tx ring.rx ring.tx
	channel.combined eee wol timestamping rx tx sg tso gso gro lro`)

func (a *app) getCommand() *cobra.Command {
	var whole bool
	cmd := &cobra.Command{
		Use: "get NIC [key...]", Short: "Show a NIC's settings", Args: wants(1, -1),
		Long: "Show a NIC's settings. A key may be the start of keys, or one of ethtool's names such as tso.\n\n" +
			"A learned setting is as the host had set it, and is put back after a reset; a missing one would not come\n" +
			"back. With no key, it shows the main ones, and any that is pinned, missing or not at its known default.",
		Example:           "  nicwarden get eth0 mtu tso\n  nicwarden get eth0 ring route/",
		ValidArgsFunction: a.completeKeys(func(supervisor.Setting) bool { return true }, ""),
		RunE: func(cmd *cobra.Command, args []string) error {
			all, err := collect(call[supervisor.Setting](cmd.Context(), a, control.Get, control.Request{NIC: args[0]}))
			if err != nil {
				return err
			}
			shown, abridged := all, len(args) == 1 && !whole && !a.json
			if abridged {
				shown = notable(all)
			} else if len(args) > 1 {
				if shown, err = selected(all, args[0], args[1:]); err != nil {
					return err
				}
			}
			return show(a, control.List(shown, nil), func(row func(...string), shown []supervisor.Setting) {
				settingsTable(row, shown)
				if more := len(all) - len(shown); abridged && more > 0 {
					row(fmt.Sprintf("%d more; add --all, or the start of a key such as feature, route or sysctl", more))
				}
			})
		},
	}
	cmd.Flags().BoolVarP(&whole, "all", "a", false, "show every setting, as --json does")
	return cmd
}

func collect[T any](items iter.Seq2[T, error]) (all []T, _ error) {
	for item, err := range items {
		if err != nil {
			return all, err
		}
		all = append(all, item)
	}
	return all, nil
}

func keysOf(all []supervisor.Setting) (keys []string) {
	for _, s := range all {
		keys = append(keys, s.Key)
	}
	return keys
}

// named returns the keys that names pick, and the names that pick none.
func named(all []supervisor.Setting, names []string) (picked map[string]bool, unknown []string) {
	picked, keys := map[string]bool{}, keysOf(all)
	for _, name := range names {
		found := keyname.Select(name, keys)
		if len(found) == 0 {
			unknown = append(unknown, name)
		}
		for _, key := range found {
			picked[key] = true
		}
	}
	return picked, unknown
}

func selected(all []supervisor.Setting, nic string, names []string) ([]supervisor.Setting, error) {
	picked, unknown := named(all, names)
	if len(all) == 0 {
		return nil, fmt.Errorf("the settings of %s have not been read yet; see 'nicwarden status'", nic)
	} else if unknown != nil {
		return nil, usageError(fmt.Sprintf("%s has no setting that is or starts with %q; 'nicwarden get %[1]s --all' lists them", nic, unknown[0]))
	}
	return slices.DeleteFunc(slices.Clone(all), func(s supervisor.Setting) bool { return !picked[s.Key] }), nil
}

func notable(all []supervisor.Setting) []supervisor.Setting {
	picked, _ := named(all, mainSettings)
	return slices.DeleteFunc(slices.Clone(all), func(s supervisor.Setting) bool {
		usual := s.Source != "missing" && s.Pinned == "" && (s.Default == "" || s.Value == s.Default)
		return usual && (!picked[s.Key] || s.Value == "")
	})
}

func settingsTable(row func(...string), all []supervisor.Setting) {
	row("KEY", "VALUE", "SOURCE", "DEFAULT", "POSSIBLE")
	const widest = 40 // One long list should not push every row off the screen.
	var notes [][]string
	for _, s := range all {
		if s.Pinned != "" && s.Pinned != s.Value {
			s.Source += " (" + s.Pinned + ")"
		}
		for _, cell := range []*string{&s.Value, &s.Default} {
			if len(*cell) > widest {
				notes = append(notes, []string{fmt.Sprintf("[%d] %s", len(notes)+1, *cell)})
				*cell = fmt.Sprintf("[%d]", len(notes))
			}
		}
		row(s.Key, s.Value, s.Source, s.Default, s.Possible)
	}
	for _, note := range notes {
		row(note...)
	}
}
