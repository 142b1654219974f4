package kernlog

import (
	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/nic"
)

// An effect is what a message means. One with a remedy is fatal.
type effect struct {
	class  ereports.Class
	remedy nic.Rung
	detail string
}

var (
	harmless = effect{}

	txHang    = effect{ereports.DeviceStall, nic.RungLink, "the driver reports a transmit hang"}
	rxHang    = effect{ereports.DeviceStall, nic.RungLink, "the driver reports a receive hang"}
	watchdog  = effect{ereports.DeviceStall, nic.RungLink, "the kernel's transmit watchdog fired"}
	selfReset = effect{ereports.DeviceInvalidState, "", "the driver is resetting the device"}
	ringError = effect{ereports.DeviceInvalidState, nic.RungLink, "the device reports an error in a queue"}
	badEntry  = effect{ereports.DeviceInvalidState, "", "the device rejected a descriptor"}

	timeout   = effect{ereports.DeviceNoResponse, nic.RungRebind, "the device did not answer its driver in time"}
	sluggish  = effect{ereports.DeviceNoResponse, "", "the device was slow to answer its driver"}
	noRestart = effect{ereports.DeviceNoResponse, nic.RungFunction, "the driver could not restart the device"}

	gone     = effect{ereports.BusUnreachable, nic.RungRemove, "the device dropped off its bus"}
	busError = effect{ereports.BusUncorrectable, nic.RungLink, "the device reports an error on its bus"}
	dmaFault = effect{ereports.BusDMAFault, nic.RungRebind, "the IOMMU refused an access by the device"}

	crash     = effect{ereports.DeviceUncorrected, nic.RungFunction, "the device or its firmware failed"}
	parity    = effect{ereports.DeviceUncorrected, nic.RungRebind, "the device found an error in its own memory"}
	complaint = effect{ereports.DeviceUncorrected, "", "the firmware reports an error"}
	corrupt   = effect{ereports.DeviceFirmware, nic.RungFunction, "the card's firmware or stored configuration is damaged"}
	mismatch  = effect{ereports.DeviceMismatch, "", "the firmware does not suit the driver"}

	hot      = effect{ereports.DeviceThermal, "", "the card is too hot"}
	overheat = effect{ereports.DeviceThermal, nic.RungRebind, "the card shut down because it is too hot"}
)

// A signature gives an effect to the messages of some drivers.
type signature struct {
	drivers string // modules, between spaces; empty for every NIC's
	effect  effect
	// phrases are in lower case. A message must contain one; * stands for any
	// text, and ^ for the message's start.
	phrases []string
}

const (
	intel = "e100 e1000 e1000e igb igbvf igc ixgbe ixgbevf i40e iavf ice idpf fm10k"
	mlx4  = "mlx4_core"
	mlx5  = "mlx5_core"
	rtl   = "r8169 r8168 r8125 r8126 r8101 8139cp 8139too"
	usb   = "r8152"
)

func says(phrases ...string) []string { return phrases }

// signatures is searched in order, so exceptions come first. Wording is Linux
// 6.12's, plus what bug reports show of older kernels and of vendors' drivers.
var signatures = []signature{
	{"", harmless, says("fake tx hang", "timestamp", "may have tx timeouts", "may cause tx timeouts", "aspm disabled on", "not yet time to", "recovered after timeout")},
	{"", watchdog, says("^netdev watchdog:*timed out")},

	{intel, txHang, says("detected hardware unit hang", "detected tx unit hang", "tx hang * detected on queue", "tx dma is probably hung")},
	{intel, noRestart, says("recovery unsuccessful", "pf reset failed", "reset never finished", "rebuild failed, unload", "device reset timeout", "device is unrecoverable")},
	{intel, txHang, says("tx_timeout recovery level", "tx_timeout: vsi")},
	{intel, gone, says("pcie link lost", "adapter removed", "failed to read reg 0x", "fwsm: 0xffffffff")},
	{intel, timeout, says("admin queue command never completed", "transaction timed-out", "timed out waiting for firmware", "ice_wait_for_fw timed out", "writeback timeout", "^hardware error")},
	{intel, sluggish, says("ring * disable timeout", "ring * enable timeout", "primary disable timed out", "master disable timed out")},
	{intel, ringError, says("driver issue detected, pf reset", "driver issue detected on pf", "malicious driver detection event * detected on pf")},
	{intel, badEntry, says("malicious driver detection event")},
	{intel, parity, says("received ecc err", "hmc error interrupt")},
	{intel, crash, says("unrecoverable device error", "queue critical error detected", "q critical error detected")},
	{intel, complaint, says("firmware error detected")},
	{intel, corrupt, says("checksum is not valid", "eeprom corrupted", "firmware recovery mode detected", "entering recovery mode")},
	{intel, mismatch, says("version of the nvm image")},
	{intel, overheat, says("stopped because it*heated", "does not meet thermal requirement")},
	{intel, hot, says("because it overheated", "fan has stopped")},
	{intel + " stmmac", selfReset, says("reset adapter")},

	{mlx4, timeout, says("command 0x* timed out", "communication channel is offline")},
	{mlx4, crash, says("internal error detected", "internal error mark was detected")},
	{mlx4, noRestart, says("fail to reset hca")},
	{mlx4, selfReset, says("device is going to be reset")},
	{mlx4, badEntry, says("cqe error")},
	{mlx4, hot, says("temperature threshold was reached")},
	{mlx4, mismatch, says("unsupported command interface revision")},

	{mlx5, hot, says("high temperature")},
	{mlx5, timeout, says("timeout. will cause a leak", "no done completion", "timed out while waiting for a slot", "canceled on out of queue timeout")},
	{mlx5, gone, says("pci slot is unavailable", "pci reads still not working")},
	{mlx5, crash, says("health compromised", "fatal error * detected")},
	{mlx5, complaint, says("health issue observed", " synd 0x*: ")},
	{mlx5, noRestart, says("health recovery failed", "failed recovering from a tx_timeout")},
	{mlx5, rxHang, says("rx timeout on channel")},
	{mlx5, badEntry, says("error cqe on cqn")},

	{"tg3", sluggish, says("tg3_stop_block timed out", "tx_mode_enable will not clear")},
	{"tg3", gone, says("tg3_stop_block device offline")},
	{"tg3", busError, says("dma status error")},
	{"bnx2", timeout, says("fw sync timeout")},
	{"bnx2x", txHang, says("timeout waiting for queue[", "due to tx-timeout")},
	{"bnx2x", timeout, says("fw failed to respond", "dmae timeout", "mfw seems hanged", "timeout waiting for stats finished", "ramrods got stuck")},
	{"bnx2x", crash, says("mc assert!", "mcp assert!", "hw assert!", "driver assert", "fatal hw block attention", "fatal error from")},
	{"bnx2x", parity, says("parity errors detected", "fatal parity attention")},
	{"bnx2x", noRestart, says("recovery failed. power cycle")},
	{"bnx2x", overheat, says("fan failure on network controller")},
	{"bnxt_en", timeout, says("error (timeout: ", "firmware not responding", "resp cmpl intr err msg")},
	{"bnxt_en", crash, says("firmware fatal condition", "^fatal firmware reset event", "abandoning msg*firmware status")},
	{"bnxt_en", noRestart, says("firmware reset aborted", "failed to reinitialize after aborted")},
	{"bnxt_en", ringError, says("invalid tx completion")},
	{"bnxt_en", hot, says("temperature has gone above")},
	{"bcmgenet", sluggish, says("timed out while disabling")},

	// Every Realtek wait that runs out is logged in this one form.
	{rtl, timeout, says("rtl_chipcmd_cond == 1")},
	{rtl, sluggish, says("_cond* == * (loop: ")},
	{rtl, gone, says("pci read failed", "chip not responding")},
	{rtl, busError, says("pci error (cmd", "pci bus error")},
	// EPROTO, ETIME, EILSEQ and ETIMEDOUT; the other codes come with any unplugging.
	{usb, txHang, says("tx status -71", "tx status -62", "tx status -84", "tx status -110")},

	{"atlantic", crash, says("boot code hanged", "fw restart timed out", "fw restart failed", "fw init failed", "kickstart failed", "rbl restart failed", "neither rbl nor flb")},
	{"atlantic", mismatch, says("bad fw version detected")},
	{"alx", crash, says("fatal interrupt")},
	{"sky2", rxHang, says("receiver hang detected", "hung mac")},
	{"sky2", parity, says("parity error")},

	{"ena", txHang, says("tx that wasn*t completed on time", "lost tx completions", "potential msix issue on tx")},
	{"ena", rxHang, says("potential msix issue on rx")},
	{"ena", timeout, says("reg read* timeout occurred", "reading reg failed for timeout", "keep alive watchdog timeout", "wait for completion (polling) timeout",
		"t send a completion for the admin cmd", "t send any completion for the admin cmd", "t receive a msi-x interrupt", "admin queue is not in running state")},
	{"ena", noRestart, says("can not reset", "device init failed", "reset indication didn")},
	{"ena", ringError, says("invalid req_id")},
	{"ena", selfReset, says("trigger reset is on")},
	{"gve", txHang, says("timeout on tx queue")},
	{"gve", timeout, says("aq commands timed out")},
	{"gve", noRestart, says("reset failed!")},
	{"gve", crash, says("unrecoverable platform error")},
	{"gve", selfReset, says("performing reset", "device requested reset")},
	{"virtio_net", ringError, says("is not a head!", "id * out of range", "unexpected txq")},
	{"vmxnet3", txHang, says("^tx hang")},
	{"vmxnet3", ringError, says("tq[*] error", "rq[*] error")},
	{"vmxnet3", noRestart, says("failed to activate dev:", "failed to re-activate")},
	{"hv_netvsc", timeout, says("ring buffer not empty after closing", "unable to close device")},
	{"mana", timeout, says("hwc: request timed out")},

	{"macb", txHang, says("tx stall detected", "halt tx timed out")},
	{"macb", ringError, says("rx queue corruption")},
	{"macb", busError, says("dma bus error")},
	{"stmmac", noRestart, says("failed to reset the dma", "dma engine initialization failed")},
	{"fec mtk_soc_eth", sluggish, says("mdio*timeout")},
	{"mvneta mvpp2", sluggish, says("timeout for *x stopped", "tx stop timed out", "cleaning queue * timed out")},
	{"mtk_soc_eth xilinx_axienet", noRestart, says("dma init timeout", "dma reset timeout")},

	// Most drivers say this much when the kernel's watchdog calls them.
	{"", txHang, says("tx timeout", "tx time out", "transmit timed out", "transmit timeout", "xmit timeout")},
	// The PCI core says these in the driver's name.
	{"", gone, says("device inaccessible", "config space inaccessible", "not ready *; giving up")},
}

// otherDrivers drive NICs, and have no signature of their own.
const otherDrivers = "aqc111 asix atl1c atl1e ax88179_178a amd-xgbe am65-cpsw-nuss be2net bcmsysport bgmac cdc_ether cdc_ncm " +
	"cpsw cpsw-switch cxgb3 cxgb4 davinci_emac enic forcedeth fsl_enetc hns3 ionic jme lan743x lan78xx mv643xx_eth nfp ngbe " +
	"octeon_ep pcnet32 qede qlcnic ravb sfc sh-eth skge smsc95xx sun4i-emac txgbe via-rhine"

// aliases maps a name that a driver goes by to its module.
var aliases = map[string]string{
	"gvnic": "gve", "mlx4_en": mlx4, "i40evf": "iavf", "virtio-net": "virtio_net", "ena_com": "ena",
	"stmmaceth": "stmmac", "intel-eth-pci": "stmmac", "intel-eth-plat": "stmmac", "qcom-ethqos": "stmmac", "tegra-mgbe": "stmmac",
}
