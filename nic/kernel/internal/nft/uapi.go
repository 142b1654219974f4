package nft

// What package unix lacks of linux/netfilter.h and linux/netfilter/nf_tables.h.
const (
	inetIngress = 5

	tableOwned = 1 << 1

	chainFlags   = 10
	chainID      = 11
	chainOffload = 1 << 1
	chainBinding = 1 << 2
	hookDevices  = 4

	deviceName   = 1
	devicePrefix = 2

	flowtableName    = 2
	flowtableHook    = 3
	flowtableUse     = 4
	flowtableHandle  = 5
	flowtableFlags   = 7
	flowtableDevices = 3
	flowtableOffload = 1 << 0

	ruleChainID    = 11
	verdictChainID = 3

	setHandle  = 16
	setBackend = 19
	setCount   = 20
	setConcat  = 1 << 7
)

// Chains and flowtables number these alike.
const (
	attrTable    = 1
	hookNumber   = 1
	hookPriority = 2
)
