package ledger

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"time"
)

// rowFormat is a row's first byte. The fields follow as varints, in the order
// of [Row.fields], each list after its length, and then a CRC-32.
const rowFormat = 1

// The bits of a row's first field.
const (
	hourlyFlag   = 1 << iota
	importsFlag  // the list of imports follows the holders
	externalFlag // the external count comes last
	withheldFlag // each import ends with what is withheld
)

// ErrDamaged is matched when a row cannot be read. The row is left as it is.
var ErrDamaged = errors.New("a license's usage row is damaged")

// A codec passes over a row's fields, and either writes or reads each.
type codec struct {
	data    []byte
	reading bool
	failed  bool
}

func number[T ~int | ~int64 | ~uint64](c *codec, value *T) {
	if !c.reading {
		c.data = binary.AppendUvarint(c.data, uint64(*value))
		return
	}
	v, n := binary.Uvarint(c.data)
	if n <= 0 {
		c.failed = true
		return
	}
	*value, c.data = T(v), c.data[n:]
}

func text(c *codec, s *string) {
	n := len(*s)
	number(c, &n)
	switch {
	case !c.reading:
		c.data = append(c.data, *s...)
	case n < 0 || n > len(c.data):
		c.failed = true
	default:
		*s, c.data = string(c.data[:n]), c.data[n:]
	}
}

func list[S ~[]T, T any](c *codec, items *S, each func(*T)) {
	n := len(*items)
	number(c, &n)
	if c.reading && n != 0 {
		if c.failed || n < 0 || n > len(c.data) {
			c.failed = true
			return
		}
		*items = make(S, n)
	}
	for i := range *items {
		each(&(*items)[i])
	}
}

func (h *Hits) fields(c *codec) {
	list(c, h, func(w *Window) {
		number(c, &w.Span)
		var previous int64
		list(c, &w.Buckets, func(b *Bucket) {
			step := b.Last - previous
			number(c, &step)
			previous += step
			if c.reading {
				b.Last = previous
			}
			number(c, &b.Count)
		})
		c.failed = c.failed || w.Span < time.Microsecond
	})
}

func (holder *Holder) fields(c *codec) {
	number(c, &holder.Node)
	number(c, &holder.Epoch)
	number(c, &holder.Seen)
	number(c, &holder.Slots)
	holder.Hits.fields(c)
	list(c, &holder.Leases, func(l *Lease) {
		number(c, &l.Hour)
		number(c, &l.Used)
		number(c, &l.Ceiling)
	})
}

func (r *Row) fields(c *codec) {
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
	number(c, &flags)
	r.Hourly = flags&hourlyFlag != 0
	number(c, &r.Hour)
	number(c, &r.Anchor)
	for p := range r.Used {
		number(c, &r.Used[p])
		number(c, &r.Lost[p])
	}
	r.Hits.fields(c)
	list(c, &r.Holders, func(holder *Holder) { holder.fields(c) })
	if flags&importsFlag != 0 {
		list(c, &r.Imports, func(im *Import) {
			number(c, &im.Store)
			number(c, &im.Used)
			number(c, &im.Lost)
			if flags&withheldFlag != 0 {
				number(c, &im.Withheld)
			}
		})
	}
	if flags&externalFlag != 0 {
		r.External.fields(c)
	}
}

// Encode returns the stored form of the row, which leaves out Past.
func (r *Row) Encode() []byte {
	c := codec{data: append(make([]byte, 0, 96), rowFormat)}
	r.fields(&c)
	return wrap(c.data)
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
	c := codec{data: body, reading: true}
	r.fields(&c)
	if c.failed || len(c.data) > 0 {
		return nil, ErrDamaged
	}
	return r, nil
}

// unwrap returns what lies between the format's byte and the CRC-32.
func unwrap(data []byte, format byte) ([]byte, error) {
	switch end := len(data) - crc32.Size; {
	case end < 1:
		return nil, ErrDamaged
	case data[0] != format:
		return nil, fmt.Errorf("%w, or a newer release wrote it (format %d; this one reads %d)", ErrDamaged, data[0], format)
	case crc32.ChecksumIEEE(data[:end]) != binary.BigEndian.Uint32(data[end:]):
		return nil, ErrDamaged
	default:
		return data[1:end], nil
	}
}
