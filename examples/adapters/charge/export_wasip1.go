package main

import "unsafe"

// Both are static, so using them allocates nothing.
var (
	input  [64 << 10]byte
	result [128]byte
)

// The host writes the body past the old end of memory. Go's heap grows into
// that same space and takes it to be zeroed, so the body is moved out and the
// space is cleared before anything allocates.
//
//go:wasmexport extract_facts
func extractFacts(at unsafe.Pointer, size uint32) unsafe.Pointer {
	body := unsafe.Slice((*byte)(at), size)
	n := copy(input[:], body)
	clear(body)
	text := noFacts
	if n == int(size) {
		text = facts(input[:n])
	}
	result[copy(result[:], text)] = 0
	return unsafe.Pointer(&result)
}
