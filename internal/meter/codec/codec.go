// Package codec reads and writes runs of varints. A type lists its fields once, in a
// function that takes a [Codec], and that serves for both directions.
package codec

import (
	"encoding/binary"
	"math/bits"
)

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

// Near passes over an integer as its distance from base, which is short if that is small.
func Near[T ~int64](c *Codec, value *T, base T) {
	distance := int64(*value - base)
	zigzag := uint64(distance<<1) ^ uint64(distance>>63)
	Number(c, &zigzag)
	if c.Reading {
		*value = base + T(int64(zigzag>>1)^-int64(zigzag&1))
	}
}

// Sparse passes over up to 64 integers, of which those that are 0 take one bit.
func Sparse(c *Codec, values []int64) {
	var present uint64
	for i, v := range values {
		if v != 0 {
			present |= 1 << i
		}
	}
	Number(c, &present)
	if c.Reading {
		clear(values)
		if present>>len(values) != 0 {
			c.Failed = true
			return
		}
	}
	for ; present != 0; present &= present - 1 {
		Number(c, &values[bits.TrailingZeros64(present)])
	}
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

// Len passes over the length of a list, and returns it. The caller then passes over each
// item. It reads into the capacity that items has, if that is enough.
func Len[S ~[]T, T any](c *Codec, items *S) int {
	n := len(*items)
	Number(c, &n)
	switch {
	case !c.Reading:
	case c.Failed || n < 0 || n > len(c.Data):
		c.Failed = true
		return 0
	case n <= cap(*items):
		*items = (*items)[:n]
	default:
		*items = make(S, n)
	}
	return n
}
