package ledger

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter/codec"
)

// rowFormat is a row's first byte. The fields follow as varints, in the order
// of [Row.fields], each list after its length, and then a CRC-32.
//
// Only a row with reports has that format, and one with pricing or moves has pricedRowFormat. Any
// other is stored as firstRowFormat, which has the same layout, so that the first release can share it.
const firstRowFormat, pricedRowFormat, rowFormat = 1, 2, 3

// The bits of a row's first field.
const (
	hourlyFlag   = 1 << iota
	importsFlag  // the list of imports follows the holders
	externalFlag // the external count follows them
	withheldFlag // each import ends with what is withheld
	pricingFlag  // the pricing follows, and how each import was paid for
	movesFlag    // the cycle's moves follow that
	reportsFlag  // the reports come last
)

// ErrDamaged is matched when a row cannot be read. The row is left as it is.
var ErrDamaged = errors.New("a license's usage row is damaged")

// Fields passes over the windows and their buckets.
func (h *Hits) Fields(c *codec.Codec) {
	for i := range codec.Len(c, h) {
		w := &(*h)[i]
		codec.Number(c, &w.Span)
		var previous int64
		for j := range codec.Len(c, &w.Buckets) {
			b := &w.Buckets[j]
			step := b.Last - previous
			codec.Number(c, &step)
			previous += step
			if c.Reading {
				b.Last = previous
			}
			codec.Number(c, &b.Count)
		}
		c.Failed = c.Failed || w.Span < time.Microsecond
	}
}

func (holder *Holder) fields(c *codec.Codec) {
	codec.Number(c, &holder.Node)
	codec.Number(c, &holder.Epoch)
	codec.Number(c, &holder.Seen)
	codec.Number(c, &holder.Slots)
	holder.Hits.Fields(c)
	// The flags are stored as a last lease that holds nothing. A release that does
	// not know them so passes them on, and is not misled.
	var room [4]Lease
	leases, flags := room[:0], holder.Flags
	if !c.Reading {
		leases = append(leases, holder.Leases...)
		if slices.ContainsFunc(leases, func(l Lease) bool { return len(l.Runs) > 0 }) {
			flags |= hasRuns
		}
		if flags != 0 {
			leases = append(leases, Lease{Used: int64(flags)})
		}
	}
	n := len(leases)
	codec.Number(c, &n)
	if c.Reading && (n < 0 || n > len(c.Data)) {
		c.Failed = true
		return
	}
	leases = slices.Grow(leases, n-len(leases))[:n]
	for i := range leases {
		codec.Number(c, &leases[i].Hour)
		codec.Number(c, &leases[i].Used)
		codec.Number(c, &leases[i].Ceiling)
	}
	if c.Reading {
		if n > 0 && leases[n-1].Hour == 0 && leases[n-1].Ceiling == 0 && leases[n-1].Used > 0 {
			flags = Flags(leases[n-1].Used)
			leases = leases[:n-1]
		}
		holder.Flags, holder.Leases = flags&^hasRuns, append([]Lease(nil), leases...)
	}
	for i := 0; flags&hasRuns != 0 && i < len(holder.Leases); i++ {
		holder.Leases[i].RunFields(c)
	}
}

func (r *Row) fields(c *codec.Codec) {
	flags := 0
	if r.Hourly {
		flags |= hourlyFlag
	}
	if len(r.Imports) > 0 {
		flags |= importsFlag
	}
	if r.External != (ExternalCount{}) {
		flags |= externalFlag
	}
	if r.Withheld() > 0 {
		flags |= withheldFlag
	}
	if r.Pricing != nil {
		flags |= pricingFlag
	}
	if len(r.Moves) > 0 {
		flags |= movesFlag
	}
	if len(r.Reports) > 0 {
		flags |= reportsFlag
	}
	codec.Number(c, &flags)
	r.Hourly = flags&hourlyFlag != 0
	codec.Number(c, &r.Hour)
	codec.Number(c, &r.Anchor)
	for p := range r.Used {
		codec.Number(c, &r.Used[p])
		codec.Number(c, &r.Lost[p])
	}
	r.Hits.Fields(c)
	for i := range codec.Len(c, &r.Holders) {
		r.Holders[i].fields(c)
	}
	if flags&importsFlag != 0 {
		for i := range codec.Len(c, &r.Imports) {
			im := &r.Imports[i]
			codec.Number(c, &im.Store)
			codec.Number(c, &im.Used)
			codec.Number(c, &im.Lost)
			if flags&withheldFlag != 0 {
				codec.Number(c, &im.Withheld)
			}
		}
	}
	if flags&externalFlag != 0 {
		r.External.fields(c)
	}
	if flags&pricingFlag != 0 {
		r.Price().fields(c)
		for i := range r.Imports {
			codec.Number(c, &r.Imports[i].FromCredit)
			codec.Number(c, &r.Imports[i].Overage)
		}
	}
	if flags&movesFlag != 0 {
		r.MoveFields(c)
	}
	if flags&reportsFlag != 0 {
		for i := range codec.Len(c, &r.Reports) {
			r.Reports[i].fields(c)
		}
	}
}

// NeedsNewFormat reports whether the first release cannot read the row.
func (r *Row) NeedsNewFormat() bool {
	return r.Pricing != nil || len(r.Moves) > 0 || len(r.Reports) > 0
}

// Encode returns the stored form of the row, which leaves out Past.
func (r *Row) Encode() []byte {
	c := codec.Codec{Data: append(make([]byte, 0, 96), firstRowFormat)}
	switch {
	case len(r.Reports) > 0:
		c.Data[0] = rowFormat
	case r.NeedsNewFormat():
		c.Data[0] = pricedRowFormat
	}
	r.fields(&c)
	return wrap(c.Data)
}

func wrap(data []byte) []byte { return binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data)) }

// Decode reads a stored row. No data gives a new one.
func Decode(data []byte) (*Row, error) {
	r := new(Row)
	if data == nil {
		return r, nil
	}
	body, err := unwrap(data, rowFormat)
	if err != nil {
		return nil, err
	}
	c := codec.Codec{Data: body, Reading: true}
	r.fields(&c)
	if c.Failed || len(c.Data) > 0 {
		return nil, ErrDamaged
	}
	return r, nil
}

// unwrap returns what lies between the format's byte and the CRC-32. It takes each format up to the one given.
func unwrap(data []byte, format byte) ([]byte, error) {
	switch end := len(data) - crc32.Size; {
	case end < 1:
		return nil, ErrDamaged
	case data[0] == 0 || data[0] > format:
		return nil, fmt.Errorf("%w, or a newer release wrote it (format %d; this one reads %d)", ErrDamaged, data[0], format)
	case crc32.ChecksumIEEE(data[:end]) != binary.BigEndian.Uint32(data[end:]):
		return nil, ErrDamaged
	default:
		return data[1:end], nil
	}
}
