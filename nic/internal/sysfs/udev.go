package sysfs

import (
	"context"
	"fmt"
	"time"
)

// AwaitUdev lets udev go first. It renames a new interface and sets its address
// and sysctls, and would do so over a replay.
func AwaitUdev(ctx context.Context, index uint32) {
	const patience, poll = 2 * time.Second, 10 * time.Millisecond
	if !Exists("/run/udev/control") {
		return
	}
	for range patience / poll {
		if ctx.Err() != nil || Exists(fmt.Sprint("/run/udev/data/n", index)) && !Exists("/run/udev/queue") {
			return
		}
		time.Sleep(poll)
	}
}
