package lab

import "fmt"

// A Direction is one way along a wire. Its value is the hook of tc at the far end.
type Direction string

// The directions.
const (
	ToGuest   Direction = "egress"
	FromGuest Direction = "ingress"
)

// Block drops every frame that goes those ways on NIC i's wire, while the carrier stays.
func (g *Guest) Block(i int, ways ...Direction) (unblock func()) {
	g.t.Helper()
	// Classic BPF for "return TC_ACT_SHOT": not every kernel has tc's drop action.
	const drop = "bpf direct-action bytecode '1,6 0 0 2'"
	script := fmt.Sprintf("tc qdisc add dev tap%d clsact\n", i)
	for _, way := range ways {
		script += fmt.Sprintf("tc filter add dev tap%d %s %s\n", i, way, drop)
	}
	g.FarSh(script)
	return func() { g.FarSh(fmt.Sprintf("tc qdisc del dev tap%d clsact", i)) }
}

// Unplug pulls NIC i's cable.
func (g *Guest) Unplug(i int) (plug func()) {
	g.t.Helper()
	g.Monitor(fmt.Sprintf("set_link nic%d off", i))
	return func() { g.Monitor(fmt.Sprintf("set_link nic%d on", i)) }
}
