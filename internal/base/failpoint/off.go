//go:build !failpoints

// Package failpoint names the moments at which a crash would hurt most. In a
// binary built with the "failpoints" tag the process can be made to die or hang there.
package failpoint

// At does nothing in a normal build.
func At(string) {}
