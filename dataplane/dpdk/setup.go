package dpdk

import "time"

// Setup is how a started port runs.
type Setup struct {
	Driver    string
	BurstMode string // the driver's name for its receive code; empty if it gives none
	Queues    int
	// RxDescriptors and TxDescriptors are the sizes of each queue's rings; 0 if the driver does not say.
	RxDescriptors, TxDescriptors int
	MTU                          int
	Mbufs, MbufBytes             int
	Scatter                      bool     // a long frame takes several mbufs
	RSS                          []string // the kinds of frame that are spread over the queues
	Node                         int      // of NUMA; -1 if unknown

	// Lasts is how long a ring can be left alone while the smallest frames come at Speed, in bits per
	// second. Both are 0 for a virtual port.
	Lasts time.Duration
	Speed uint64
	Nap   time.Duration // of an idle worker

	Warnings []string // ours and DPDK's
}

// Described is a Port that tells how it runs, as all from Open do.
type Described interface {
	Port
	Setup() Setup
}
