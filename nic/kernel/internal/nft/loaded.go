package nft

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"sync"

	"golang.org/x/sys/unix"
)

// loaded reports whether nf_tables can be asked without that loading its module.
func loaded() bool {
	_, err := os.Stat("/sys/module/nf_tables")
	return err == nil || builtIn()
}

// builtIn is needed because code with no parameters is in /sys/module only as a module.
var builtIn = sync.OnceValue(func() bool {
	if _, err := os.Stat("/proc/modules"); errors.Is(err, fs.ErrNotExist) {
		return true // There are no modules to load.
	}
	var uts unix.Utsname
	_ = unix.Uname(&uts) // It fails only for a bad address.
	// A sandbox or a container may hide any of these.
	for _, list := range []struct{ path, entry string }{
		{"/lib/modules/" + unix.ByteSliceToString(uts.Release[:]) + "/modules.builtin", "/nf_tables.ko"},
		{"/sys/kernel/btf/vmlinux", "\x00nft_do_chain\x00"},
		{"/proc/kallsyms", " nft_do_chain\n"},
	} {
		if b, _ := os.ReadFile(list.path); len(b) > 0 {
			return bytes.Contains(b, []byte(list.entry))
		}
	}
	return false
})
