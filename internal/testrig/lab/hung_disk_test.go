package lab_test

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/testrig/lab"
	"github.com/nicwarden/nicwarden/internal/testrig/lab/rpc"
	"github.com/nicwarden/nicwarden/supervisor"
)

// giveHistory puts n ereports of the last hours into the guest's state folder.
func giveHistory(t *testing.T, g *lab.Guest, n int) {
	t.Helper()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	path := filepath.Join(t.TempDir(), "ereports.db")
	log, err := ereports.Open(path)
	must(err)
	for i := range n {
		log.Post(ereports.Ereport{Time: time.Now().Add(time.Duration(i-n) * 10 * time.Second), Class: ereports.DeviceCorrected,
			NIC: "old", ENA: ereports.ENA(1 + i), Detail: strings.Repeat("an old error; ", 20)})
	}
	must(log.Close())
	data, err := os.ReadFile(path)
	must(err)
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, err = w.Write(data)
	must(err)
	must(w.Close())
	for part := range slices.Chunk(packed.Bytes(), 48<<10) {
		g.Sh("echo " + base64.StdEncoding.EncodeToString(part) + " | base64 -d >>/tmp/history.gz")
	}
	g.Sh("zcat /tmp/history.gz >/var/lib/nicwarden/ereports.db")
}

// The block layer lets the daemon have two bytes a second, so each of its reads and writes hangs.
func TestHungDiskStallsNoRecovery(t *testing.T) {
	const (
		old   = 3000
		limit = "echo 7:0 rbps=%s wbps=%[1]s >/sys/fs/cgroup/slow/io.max"
		fetch = "wget -qO- http://127.0.0.1:9465"
	)
	g := boot(t, with(lab.Virtio))
	g.Sh(ordinary + `
		modprobe loop; modprobe crc32c_generic; modprobe ext4
		truncate -s 32M /tmp/disk; mke2fs -q -t ext4 -b 4096 -F /tmp/disk; mkdir /var/lib/nicwarden; mount -t ext4 -o loop /tmp/disk /var/lib/nicwarden
		mount -t cgroup2 none /sys/fs/cgroup; echo +io >/sys/fs/cgroup/cgroup.subtree_control; mkdir /sys/fs/cgroup/slow`)
	giveHistory(t, g, old)
	before := dump(g)
	d := launch(t, g, "GOGC=10 GODEBUG=gctrace=1 nicwarden run eth0 --listen 127.0.0.1:9465").ready()
	g.Sh("cat /tmp/pid >/sys/fs/cgroup/slow/cgroup.procs")
	ping := traffic(t, g, 0)
	outage := func() time.Duration {
		time.Sleep(3 * time.Second) // Any sooner after a cure would be a relapse.
		injected := time.Now()
		g.Inject(0, lab.DMAOff)
		took := back(t, ping, injected)
		d.await("eth0", supervisor.OK)
		return took
	}
	usual := outage()
	d.news().incident(t)

	// The daemon lets go of its pages a second after their use.
	g.Sh("sleep 3; sync; echo 1 >/proc/sys/vm/drop_caches; " + fmt.Sprintf(limit, "2"))
	t.Cleanup(func() { g.Sh(fmt.Sprintf(limit, "max")) })
	g.Start("echo $$ >/tmp/follower; exec nicwarden ereports --follow --since 1d --json >/tmp/followed")
	var readers []<-chan rpc.Reply
	for _, command := range []string{"nicwarden ereports", "nicwarden ereports --summary", "nicwarden incidents", fetch + "/", "nicwarden bundle --output /tmp/bundle.tar.gz"} {
		readers = append(readers, g.Start(command+" >/dev/null"))
	}
	eventually(t, "a read to hang", func() bool {
		return g.Try("grep -q 'folio_wait\\|filemap' /proc/$(cat /tmp/pid)/task/*/stack").Exit == 0
	})
	if reply := g.Try("timeout 20 nicwarden status"); !strings.Contains(reply.Stdout, "eth0") {
		t.Fatalf("status does not answer: %+v", reply)
	}
	for _, done := range readers {
		g.Wait(done)
	}

	const collections = "grep -c '^gc ' /tmp/log"
	collected := g.Sh(collections)
	g.Sh("for i in $(seq 20); do " + fetch + "/metrics >/dev/null; done")
	hung := outage()
	t.Logf("outage %v, and %v with the disk hung", usual, hung)
	if hung > 2*usual+2*time.Second {
		t.Error("the disk has held up the recovery")
	}
	if g.Sh(collections) == collected {
		t.Error("no garbage was collected meanwhile, so the world was never stopped")
	}
	g.Sh(fetch + "/healthz; " + fetch + "/ | grep -q 'bus mastering is off'; tar -tzf /tmp/bundle.tar.gz")
	if reply := g.Try("nicwarden incidents"); !strings.Contains(reply.Stdout, "eth0") || !strings.Contains(reply.Stderr, "not answering") {
		t.Errorf("want the incident in memory, and an error for the rest, got %+v", reply)
	}
	eventually(t, "status to tell of the disk", func() bool { return strings.Contains(g.Try("nicwarden status").Stderr, "not answering") })
	if reply := g.Try("nicwarden ereports"); reply.Exit != 1 || !strings.Contains(reply.Stdout, "restored") || !strings.Contains(reply.Stderr, "not answering") {
		t.Errorf("want what waits in memory, and an error for the rest, got %+v", reply)
	}

	g.Sh(fmt.Sprintf(limit, "max"))
	eventually(t, "the follower to get all", func() bool { return g.Try("[ $(grep -c service.restored /tmp/followed) = 2 ]").Exit == 0 })
	followed := history(decode[ereports.Ereport](t, g.Sh("kill $(cat /tmp/follower); cat /tmp/followed")))
	eventually(t, "the trouble to pass", func() bool { return !strings.Contains(g.Try("nicwarden status").Stderr, "not answering") })
	d.stop()
	d.news().incident(t) // from the file
	if stored := g.Sh("nicwarden ereports --json old | wc -l"); stored != fmt.Sprint(old) || len(followed.of("old")) != old {
		t.Errorf("of %d old ereports, %s are stored and %d were followed", old, stored, len(followed.of("old")))
	}
	if diff := cmp.Diff(before, dump(g)); diff != "" {
		t.Errorf("-before +after:\n%s", diff)
	}
}
