package capability

import (
	"fmt"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/tollgate-gateway/tollgate/verify"
)

// A schema has the shape of each field of a Protocol Buffers message, by number.
type schema []shape

type shape uint8

const (
	number shape = 1 << iota // a varint
	data                     // bytes, a string or a message
	required
	repeated
)

// A message is the fields that were read, in order.
type message []field

type field struct {
	id     protowire.Number
	number uint64
	data   []byte
}

func (m message) has(id protowire.Number) bool { return m.get(id).id == id }

// get returns the zero field for one that is absent.
func (m message) get(id protowire.Number) field {
	for _, f := range m {
		if f.id == id {
			return f
		}
	}
	return field{}
}

// each calls read on the data of each field with the id, in order.
func each[T any](m message, id protowire.Number, read func([]byte) T) (items []T) {
	for _, f := range m {
		if f.id == id {
			items = append(items, read(f.data))
		}
	}
	return items
}

func malformed(format string, args ...any) error {
	return fmt.Errorf("%w: %s", verify.ErrMalformed, fmt.Sprintf(format, args...))
}

var errUnreadable = malformed("the token is cut short or is not a Biscuit")

// A reader reads messages. It keeps the first fault, and reads nothing after it.
type reader struct{ err error }

func (r *reader) fail(err error) {
	if r.err == nil {
		r.err = err
	}
}

// message refuses an unknown field, whose meaning would be lost, and a second
// value for a single field, which libraries read in different ways.
func (r *reader) message(raw []byte, s schema) (m message) {
	var seen uint16
	for len(raw) > 0 && r.err == nil {
		id, wireType, n := protowire.ConsumeTag(raw)
		switch {
		case n < 0:
			r.fail(errUnreadable)
		case int(id) >= len(s):
			r.fail(ErrNewerDatalog)
		case seen&(1<<id) != 0 && s[id]&repeated == 0:
			r.fail(malformed("a field of the token is given twice"))
		default:
			seen |= 1 << id
			m, raw = r.appendValue(m, id, s[id], wireType, raw[n:])
		}
	}
	for id, shape := range s {
		if shape&required != 0 && seen&(1<<id) == 0 {
			r.fail(errUnreadable)
		}
	}
	if r.err != nil {
		return nil
	}
	return m
}

// appendValue adds the value that raw begins with to m, and returns the rest of raw.
func (r *reader) appendValue(m message, id protowire.Number, s shape, wireType protowire.Type, raw []byte) (message, []byte) {
	f := field{id: id}
	n := -1
	switch {
	case wireType == protowire.VarintType && s&number != 0:
		f.number, n = protowire.ConsumeVarint(raw)
	case wireType == protowire.BytesType && (s&data != 0 || s&repeated != 0):
		f.data, n = protowire.ConsumeBytes(raw)
	}
	if n < 0 {
		r.fail(errUnreadable)
		return m, nil
	}
	if wireType == protowire.VarintType || s&data != 0 {
		return append(m, f), raw[n:]
	}
	for packed := f.data; len(packed) > 0; {
		m, packed = r.appendValue(m, id, s, protowire.VarintType, packed)
	}
	return m, raw[n:]
}

// oneOf reads a message that has exactly one of its fields.
func (r *reader) oneOf(raw []byte, s schema) field {
	m := r.message(raw, s)
	if len(m) != 1 {
		r.fail(malformed("a part of the token has no value, or several"))
		return field{}
	}
	return m[0]
}

func numberField(id protowire.Number, n uint64) []byte {
	return protowire.AppendVarint(protowire.AppendTag(nil, id, protowire.VarintType), n)
}

// dataField returns a field whose data is the parts, joined.
func dataField(id protowire.Number, parts ...[]byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(nil, id, protowire.BytesType), slices.Concat(parts...))
}

// repeatedField returns a field for each item.
func repeatedField[T any](id protowire.Number, items []T, write func(T) []byte) (raw []byte) {
	for _, item := range items {
		raw = append(raw, dataField(id, write(item))...)
	}
	return raw
}
