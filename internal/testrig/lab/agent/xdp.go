package main

import (
	"strconv"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"
)

// xdp takes a UDP port and a path, and pins there a program that drops what goes to the port.
func xdp(args []string) error {
	port, err := strconv.ParseUint(args[0], 10, 16)
	if err != nil {
		return err
	}
	const (
		data, dataEnd                = 0, 4       // in struct xdp_md
		typeAt, protocolAt, toPortAt = 12, 23, 36 // in a frame with no IP options
		drop, pass                   = 1, 2
	)
	p, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "drop_port", Type: ebpf.XDP, Instructions: asm.Instructions{
		asm.Mov.Imm(asm.R0, pass),
		asm.LoadMem(asm.R2, asm.R1, data, asm.Word),
		asm.LoadMem(asm.R3, asm.R1, dataEnd, asm.Word),
		asm.Mov.Reg(asm.R4, asm.R2),
		asm.Add.Imm(asm.R4, toPortAt+2),
		asm.JGT.Reg(asm.R4, asm.R3, "end"),
		asm.LoadMem(asm.R4, asm.R2, typeAt, asm.Half),
		asm.JNE.Imm(asm.R4, int32(networkOrder(unix.ETH_P_IP)), "end"),
		asm.LoadMem(asm.R4, asm.R2, protocolAt, asm.Byte),
		asm.JNE.Imm(asm.R4, unix.IPPROTO_UDP, "end"),
		asm.LoadMem(asm.R4, asm.R2, toPortAt, asm.Half),
		asm.JNE.Imm(asm.R4, int32(networkOrder(uint16(port))), "end"),
		asm.Mov.Imm(asm.R0, drop),
		asm.Return().WithSymbol("end"),
	}})
	if err != nil {
		return err
	}
	return p.Pin(args[1])
}
