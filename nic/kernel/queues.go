package kernel

import (
	"errors"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

// recountEvery catches a change in the number of queues that raised no event.
const recountEvery = 10 * time.Second

// queueFiles follows an interface's transmit queues.
type queueFiles struct {
	accounted atomic.Bool // the driver has BQL; safe to read without the binding's lock

	inflight, timeouts []sysfs.File
	last               []nic.Queue
	countedAt          time.Time
	counted            uint64 // the count of events then
	// standing is how many samples in a row have found bytes that do not drain.
	standing int
}

func (q *queueFiles) close() {
	for i := range q.inflight {
		q.inflight[i].Close()
		q.timeouts[i].Close()
	}
	q.inflight, q.timeouts, q.last = nil, nil, nil
}

// survey is the slow part. events changes when the queues may have.
func (q *queueFiles) survey(dir string, now time.Time, events uint64) {
	gone := false // A queue may have been taken away and made again.
	for i, f := range q.timeouts {
		n, err := f.Number()
		q.last[i].Timeouts, gone = n, gone || errors.Is(err, unix.ENODEV)
	}
	if !gone && events == q.counted && now.Sub(q.countedAt) < recountEvery {
		return
	}
	q.countedAt, q.counted = now, events
	n := len(sysfs.List(dir+"/queues", "tx-"))
	reopen := gone || n != len(q.inflight)
	if reopen {
		q.close()
	}
	for i := range n {
		queue := dir + "/queues/tx-" + strconv.Itoa(i)
		if reopen {
			q.inflight, q.timeouts = append(q.inflight, sysfs.Open(queue+"/byte_queue_limits/inflight")), append(q.timeouts, sysfs.Open(queue+"/tx_timeout"))
			timeouts, _ := q.timeouts[i].Number()
			q.last = append(q.last, nic.Queue{Timeouts: timeouts})
		}
		if !q.accounted.Load() && sysfs.Number(queue+"/byte_queue_limits/limit") > 0 {
			q.accounted.Store(true)
		}
	}
}

func (q *queueFiles) read() []nic.Queue {
	standing := false
	for i, f := range q.inflight {
		n, _ := f.Number() // A queue that cannot be read has nothing stuck in it.
		if n > 0 {
			q.accounted.Store(true)
			standing = standing || n >= q.last[i].Inflight
		}
		q.last[i].Inflight = n
	}
	q.standing++
	if !standing {
		q.standing = 0
	}
	return append([]nic.Queue(nil), q.last...)
}
