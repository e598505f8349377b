package dpdk

// traits are what a driver does that its capabilities do not tell. They come from the drivers'
// sources in DPDK 22.11. The zero value suits a driver of which nothing is known.
type traits struct {
	virtual bool // it copies frames in software, so large buffers gain nothing

	powerOfTwo     bool // of a ring's size
	evenQueues     bool // their number must be a power of two
	extraRings     int  // as large as the receive ring, that a queue fills besides
	scatterRings   int  // likewise, when frames are scattered
	scatterAlways  bool // when they are, every frame takes the descriptors of the longest
	deviceSizes    bool // the device decides a ring's size, and the driver does not say
	jumboNeedsHost bool // asking for more than the host's side has turns reception off
	sharesLink     bool // with a kernel interface, which keeps our MTU
	needsTrust     bool // the host ignores its wish for promiscuous mode otherwise

	countsMissed bool     // every frame that finds no room is in one of its counters
	hidesLong    bool     // but a frame beyond the MTU may be in none
	losesOnNoBuf bool     // rx_nombuf counts lost frames, and not attempts
	damaged      []string // xstats in place of ierrors, which also counts frames that arrive
	moreDamaged  []string // xstats beside ierrors
	ownDrops     []string // xstats of frames that imissed leaves out
}

var mlx5 = traits{
	powerOfTwo: true, scatterAlways: true, sharesLink: true, countsMissed: true,
	moreDamaged: []string{"rx_phy_crc_errors"}, ownDrops: []string{"rx_phy_discard_packets"},
}

// drivers are by the name that each gives itself.
var drivers = map[string]traits{
	"net_ixgbe": {
		countsMissed: true,
		damaged:      []string{"rx_crc_errors", "rx_oversize_errors", "rx_undersize_errors", "rx_fragment_errors"},
	},
	"net_ixgbe_vf":   {jumboNeedsHost: true, needsTrust: true},
	"net_i40e":       {countsMissed: true},
	"net_ice":        {countsMissed: true},
	"net_iavf":       {countsMissed: true, hidesLong: true, needsTrust: true},
	"mlx5_pci":       mlx5,
	"mlx5_auxiliary": mlx5,
	"net_bnxt":       {powerOfTwo: true, scatterRings: 4, countsMissed: true, hidesLong: true},
	"net_ena":        {powerOfTwo: true, countsMissed: true, hidesLong: true},
	"net_virtio":     {deviceSizes: true},
	"net_vmxnet3":    {evenQueues: true, extraRings: 1, countsMissed: true},
	"net_e1000_em":   {countsMissed: true, hidesLong: true},
	"net_e1000_igb":  {countsMissed: true},

	"net_pcap":        {virtual: true, countsMissed: true, losesOnNoBuf: true},
	"net_null":        {virtual: true, countsMissed: true},
	"net_af_xdp":      {virtual: true, countsMissed: true},
	"net_tap":         {virtual: true, losesOnNoBuf: true},
	"net_af_packet":   {virtual: true},
	"net_memif":       {virtual: true},
	"net_ring":        {virtual: true},
	"net_vhost":       {virtual: true},
	"net_virtio_user": {virtual: true},
}
