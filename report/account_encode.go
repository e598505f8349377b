package report

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/sketchtap/sketchtap/internal/base/wire"
	"github.com/sketchtap/sketchtap/packet"
)

// The fields of Accounts.
const (
	accountField = 1 + iota
	inField
	outField
)

// The fields of a Ledger.
const (
	hostsField = 1 + iota
	hostGapsField
	hostPacketsField
	hostBytesField
	hostLevelsField
	restField
	keptField
)

const keptWidth = 4

// maxAccountedInAll bounds the hosts and flows of an encoded Report.
const maxAccountedInAll = 2 * (MaxAccountedHosts + MaxKeptFlows + MaxAccounts)

func (a *Accounts) rows() (rows int) {
	if a == nil {
		return 0
	}
	for d := range a.Ledgers {
		rows += len(a.Ledgers[d].Hosts) + len(a.Ledgers[d].Flows) + len(a.List)
	}
	return rows
}

func (a *Accounts) write(w *wire.Writer) {
	for _, account := range a.List {
		w.Bytes(accountField, append(account.Prefix.Addr().AsSlice(), byte(account.Prefix.Bits()), byte(account.HostBits)))
	}
	w.Message(inField, a.Ledgers[In].write)
	w.Message(outField, a.Ledgers[Out].write)
}

func (l *Ledger) write(w *wire.Writer) {
	var gaps, packets, bytes, levels, rest wire.Column
	var before packet.Addr
	for _, host := range l.Hosts {
		for at := 0; at < len(before); at += 8 {
			gaps.Append(binary.BigEndian.Uint64(host.Addr[at:]) - binary.BigEndian.Uint64(before[at:]))
		}
		before = host.Addr
		packets.Append(host.Packets)
		bytes.Append(host.Bytes)
		levels.Append(uint64(host.Level))
	}
	for _, count := range l.Rest {
		rest.Append(count.Packets)
		rest.Append(count.Bytes)
	}
	flows := table{width: keptWidth}
	for _, flow := range l.Flows {
		flows.add(flow.Key, values{flow.Packets, flow.Bytes, uint64(flow.Mark), uint64(flow.Level)})
	}
	w.Uint(hostsField, uint64(len(l.Hosts)))
	w.Bytes(hostGapsField, gaps)
	w.Bytes(hostPacketsField, packets)
	w.Bytes(hostBytesField, bytes)
	w.Bytes(hostLevelsField, levels)
	w.Bytes(restField, rest)
	w.Message(keptField, flows.write)
}

func readAccounts(m wire.Message) *Accounts {
	a := &Accounts{}
	for data := range m.All(accountField) {
		addr, valid := netip.AddrFromSlice(data[:max(0, len(data)-2)])
		if !valid || len(a.List) == MaxAccounts {
			m.Fail(errors.New("an accounted prefix is cut short, or they are too many"))
			return nil
		}
		a.List = append(a.List, Account{netip.PrefixFrom(addr, int(data[len(data)-2])), int(data[len(data)-1])})
	}
	m.Fail(a.List.Check())
	a.Ledgers[In].read(m.Message(inField), a.List)
	a.Ledgers[Out].read(m.Message(outField), a.List)
	return a
}

func (l *Ledger) read(m wire.Message, list AccountList) {
	l.readHosts(m, list)
	rest := wire.Column(m.Bytes(restField))
	for range list {
		l.Rest = append(l.Rest, Count{m.Take(&rest), m.Take(&rest)})
	}
	l.Flows = slices.Grow(l.Flows, rowsIn(m, keptField, MaxKeptFlows))
	readTable(m.Message(keptField), keptWidth, MaxKeptFlows, func(key *packet.Key, v *values) {
		n := len(l.Flows)
		if n > 0 && l.Flows[n-1].Key.Compare(*key) >= 0 || v[0] == 0 || v[3] >= NoFlows {
			m.Fail(errors.New("a kept flow is out of order, has no packet, or has too high a level"))
		}
		l.Flows = append(l.Flows, KeptFlow{Key: *key, Count: Count{v[0], v[1]}, Mark: uint32(v[2]), Level: uint8(v[3])})
	})
}

func (l *Ledger) readHosts(m wire.Message, list AccountList) {
	columns := []wire.Cursor{m.Cursor(hostGapsField), m.Cursor(hostPacketsField), m.Cursor(hostBytesField), m.Cursor(hostLevelsField)}
	gaps, packets, bytes, levels := &columns[0], &columns[1], &columns[2], &columns[3]
	var host HostCount
	for range m.UintUpTo(hostsField, MaxAccountedHosts) {
		for at := 0; at < len(host.Addr); at += 8 {
			binary.BigEndian.PutUint64(host.Addr[at:], binary.BigEndian.Uint64(host.Addr[at:])+gaps.Next())
		}
		host.Count = Count{packets.Next(), bytes.Next()}
		host.Level = uint8(min(levels.Next(), NoFlows))
		if !m.Whole(columns) {
			return
		}
		n, addr := len(l.Hosts), host.Addr.IP()
		if n > 0 && compareHosts(l.Hosts[n-1], host) >= 0 || list.Host(addr).Addr() != addr {
			m.Fail(fmt.Errorf("host %v is out of order, or in no accounted prefix", addr))
			return
		}
		l.Hosts = append(l.Hosts, host)
	}
}
