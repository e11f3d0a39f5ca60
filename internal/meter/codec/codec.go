// Package codec reads and writes runs of varints. A type lists its fields once, in a
// function that takes a [Codec], and that serves for both directions.
package codec

import "encoding/binary"

// A Codec appends fields to Data or, if Reading, takes them off its start.
type Codec struct {
	Data    []byte
	Reading bool
	// Failed is set once a field cannot be read.
	Failed bool
}

// Number passes over one integer.
func Number[T ~int | ~int32 | ~int64 | ~uint64](c *Codec, value *T) {
	if !c.Reading {
		c.Data = binary.AppendUvarint(c.Data, uint64(*value))
		return
	}
	v, n := binary.Uvarint(c.Data)
	if n <= 0 {
		c.Failed = true
		return
	}
	*value, c.Data = T(v), c.Data[n:]
}

// Text passes over a length and that many bytes. What it reads is a copy.
func Text[T ~string | ~[]byte](c *Codec, text *T) {
	n := len(*text)
	Number(c, &n)
	switch {
	case !c.Reading:
		c.Data = append(c.Data, *text...)
	case n < 0 || n > len(c.Data):
		c.Failed = true
	case n > 0:
		*text, c.Data = T(string(c.Data[:n])), c.Data[n:]
	}
}

// List passes over a length and that many items. It reads into the capacity that items
// has, if that is enough.
func List[S ~[]T, T any](c *Codec, items *S, each func(*T)) {
	n := len(*items)
	Number(c, &n)
	switch {
	case !c.Reading:
	case c.Failed || n < 0 || n > len(c.Data):
		c.Failed = true
		return
	case n <= cap(*items):
		*items = (*items)[:n]
	default:
		*items = make(S, n)
	}
	for i := range *items {
		each(&(*items)[i])
	}
}
