package meter

import (
	"errors"
	"slices"
	"unsafe"

	"github.com/tollgate-gateway/tollgate/internal/meter/codec"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/meter/mapped"
)

// A cellState says how much of an account the table has.
type cellState uint8

const (
	noCell cellState = iota
	// partCell lacks the hint and perhaps the rates, for want of room. The account stays on the heap.
	partCell
	wholeCell
)

// A summary is the start of a cell, and all that a scan of many accounts reads.
type summary struct {
	flags       summaryFlags
	lastRequest int64
}

type summaryFlags uint64

const (
	// unsettled: the row is to be written, also by a run that follows a crash.
	unsettled summaryFlags = 1 << iota
	rowDirty
	hasSpare
	standing
	noSpare
	// shared: the fields that only a fleet needs follow the others.
	shared
	// These say that the cycle's latest move, the pricing, the demand's tariff and the leases' runs follow, in that order.
	hasMove
	hasPricing
	hasTariff
	hasRuns
	// hasGrants: the row has had credits.
	hasGrants
)

func (s summary) has(flags summaryFlags) bool { return s.flags&flags != 0 }

// holdsOnlyForNow reports whether the account has spare units that must be released when it is idle.
func (s summary) holdsOnlyForNow() bool { return s.has(hasSpare) && !s.has(standing) }

func flagIf(flag summaryFlags, set bool) summaryFlags {
	if set {
		return flag
	}
	return 0
}

func (s *summary) fields(c *codec.Codec) {
	codec.Number(c, &s.flags)
	codec.Number(c, &s.lastRequest)
}

func (m *Meter) summaryOf(a *account) summary {
	fleet := m.config.Fleet != nil
	// The row may hold the units of the requests in flight, and in a fleet their slots.
	holds := slices.ContainsFunc(a.leases, func(l lease) bool { return l.open > 0 }) || fleet && a.slots > 0
	flags := flagIf(unsettled, a.flushDue || a.urgent || a.writing || holds) |
		flagIf(rowDirty, a.rowDirty) | flagIf(hasSpare, a.hasSpare()) |
		flagIf(standing, a.standing) | flagIf(noSpare, a.noSpare) | flagIf(shared, fleet)
	flags |= flagIf(hasMove, len(a.cycle.Moves) > 0) | flagIf(hasPricing, a.priced != nil) | flagIf(hasTariff, a.demand.tariff != nil) |
		flagIf(hasRuns, slices.ContainsFunc(a.leases, func(l lease) bool { return len(l.Runs) > 0 })) | flagIf(hasGrants, a.priced != nil && a.priced.granted > 0)
	return summary{flags, a.lastRequest}
}

// fields passes over all that outlasts the process. Requests in flight do not, so a crash refunds them.
func (a *account) fields(c *codec.Codec, s *summary) {
	s.fields(c)
	codec.Number(c, &a.epoch)
	codec.Number(c, &a.hour)
	codec.Number(c, &a.cycle.Anchor)
	codec.Number(c, &a.cycleDay)
	codec.Near(c, &a.syncedAt, s.lastRequest)
	codec.Number(c, &a.reading.At)
	codec.Number(c, &a.reading.Uses)
	codec.Number(c, &a.increment)
	codec.Number(c, &a.demand.cost)
	codec.Sparse(c, a.taken[:])
	codec.Sparse(c, a.demand.own[:])
	codec.Sparse(c, a.demand.others[:])
	for i := range codec.Len(c, &a.leases) {
		l := &a.leases[i]
		codec.Near(c, &l.Hour, a.hour)
		codec.Number(c, &l.Used)
		codec.Number(c, &l.Ceiling)
		codec.Number(c, &l.Recorded)
		codec.Number(c, &l.granted)
	}
	a.hits.Fields(c)
	a.otherHits.Fields(c)
	if s.has(shared) {
		codec.Sparse(c, a.held[:])
		for i := range a.leases {
			codec.Number(c, &a.leases[i].sent)
		}
		codec.Number(c, &a.inDoubtAt)
		codec.Number(c, &a.syncedIn)
		codec.Number(c, &a.otherSlots)
		codec.Number(c, &a.newHits)
		codec.Text(c, &a.hint)
	}
	if c.Reading || s.has(hasMove|hasPricing|hasTariff|hasRuns) {
		a.pricingFields(c, s)
	}
}

func (a *account) pricingFields(c *codec.Codec, s *summary) {
	if c.Reading { // a may have held another cell, and shares these with its copies
		a.cycle.Moves, a.priced, a.demand.tariff = nil, newIf[pricedView](s.has(hasPricing)), newIf[ledger.Tariff](s.has(hasTariff))
		for i := range a.leases {
			a.leases[i].Runs = nil
		}
	}
	if s.has(hasMove) {
		a.cycle.MoveFields(c)
	}
	if s.has(hasPricing) {
		a.priced.fields(c)
	}
	if s.has(hasTariff) {
		a.demand.tariff.Fields(c)
	}
	for i := 0; s.has(hasRuns) && i < len(a.leases); i++ {
		codec.Number(c, &a.leases[i].sent)
		a.leases[i].RunFields(c)
	}
}

func newIf[T any](wanted bool) *T {
	if wanted {
		return new(T)
	}
	return nil
}

// decode reads a cell into a.
func (a *account) decode(value []byte) error {
	var s summary
	c := codec.Codec{Data: value, Reading: true}
	a.fields(&c, &s)
	if c.Failed || len(c.Data) > 0 || s.has(standing) && len(a.leases) == 0 {
		return mapped.ErrDamaged
	}
	a.lastRequest, a.savedRequest = s.lastRequest, s.lastRequest
	a.flushDue = s.has(unsettled)
	a.rowDirty = s.has(rowDirty)
	a.standing = s.has(standing)
	a.noSpare = s.has(noSpare)
	a.cell = wholeCell
	return nil
}

// load returns the account in a cell, or nil if there is none. The caller holds the shard.
func (s *shard) load(name string) (*account, error) {
	value, err := s.cells.Get(name, s.buf[:0])
	if value == nil {
		return nil, err
	}
	s.buf = value
	a := s.newAccount(name)
	if err := a.decode(value); err != nil {
		return nil, err
	}
	return a, nil
}

// save copies a to its cell. It fails only for a new account that the table has no room
// for. With no table, or one that is abandoned, a lives on the heap alone.
func (m *Meter) save(a *account) error {
	s := a.shard
	if s.cells == nil {
		return nil
	}
	summary := m.summaryOf(a)
	put := func(a *account) error {
		c := codec.Codec{Data: s.buf[:0]}
		a.fields(&c, &summary)
		s.buf = c.Data
		return s.cells.Put(a.name, c.Data)
	}
	state, err := wholeCell, put(a)
	if lacksRoom(err) {
		part := *a
		part.hint = nil
		state, err = partCell, put(&part)
		if lacksRoom(err) {
			part.hits, part.otherHits = nil, nil
			err = put(&part)
		}
	}
	switch {
	case err == nil:
		a.cell, a.savedRequest = state, a.lastRequest
		return nil
	case lacksRoom(err) && a.cell == noCell:
		return err
	case lacksRoom(err):
		s.cells.Abandon(a.name, err)
	}
	a.cell = noCell
	return nil
}

func lacksRoom(err error) bool {
	return err != nil && (errors.Is(err, mapped.ErrFull) || errors.Is(err, mapped.ErrTooLarge))
}

// park takes an idle account off the heap, if its cell has all of it. The caller holds its shard.
func (m *Meter) park(a *account) {
	if a.cell != wholeCell || a.savedRequest != a.lastRequest {
		_ = m.save(a) // it stays, and the next round tries again
	}
	if a.cell == wholeCell {
		delete(a.shard.live, a.key)
	}
}

// eachCell visits the accounts that are not on the heap. The key and the value hold only
// during the call. The caller holds the shard.
func (s *shard) eachCell(visit func(key ledger.Key, value []byte)) error {
	if s.cells == nil {
		return nil
	}
	return s.cells.Each(func(name, value []byte) bool {
		key := ledger.ParseKey(unsafe.String(unsafe.SliceData(name), len(name)))
		if len(s.live) == 0 || s.live[key] == nil {
			visit(key, value)
		}
		return true
	})
}

func readSummary(value []byte) (s summary) {
	s.fields(&codec.Codec{Data: value, Reading: true})
	return s
}

// appendKeys appends the keys of the shard's accounts that match. The caller holds the shard.
func (m *Meter) appendKeys(keys []ledger.Key, s *shard, match func(ledger.Key, summary) bool) ([]ledger.Key, error) {
	for key, a := range s.live {
		if match(key, m.summaryOf(a)) {
			keys = append(keys, key)
		}
	}
	err := s.eachCell(func(key ledger.Key, value []byte) {
		if match(key, readSummary(value)) {
			keys = append(keys, ledger.ParseKey(key.String()))
		}
	})
	return keys, err
}

// keys returns those of all accounts that match. After an error some are missing.
func (m *Meter) keys(match func(ledger.Key, summary) bool) (keys []ledger.Key, err error) {
	for s := range m.lockedShards {
		var shardErr error
		keys, shardErr = m.appendKeys(keys, s, match)
		err = worseError(err, shardErr)
	}
	return slices.Clip(keys), err
}

// eachDirty visits the shard's accounts whose rows lack usage. One that is not on the heap
// holds only during the call. The caller holds the shard.
func (s *shard) eachDirty(visit func(*account)) error {
	for _, a := range s.live {
		if a.rowDirty || a.flushDue || a.writing {
			visit(a)
		}
	}
	var scratch account
	return s.eachCell(func(key ledger.Key, value []byte) {
		if readSummary(value).has(rowDirty|unsettled) && scratch.decode(value) == nil {
			scratch.key = key
			visit(&scratch)
		}
	})
}
