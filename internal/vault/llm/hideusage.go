package llm

import (
	"bytes"
	"encoding/json"
	"slices"
)

// maxChunk is the longest line of a stream that is rewritten. A longer one passes as it is.
const maxChunk = 1 << 20

// A UsageFilter takes out of a chat stream what only the vault has asked for: the
// last chunk, whose empty choices crash the usual client loop, and each "usage":null.
// The nil filter changes nothing.
type UsageFilter struct {
	line, out []byte
	// overlong is set for the rest of a line that has begun to pass.
	overlong bool
	// dropped is set from a chunk that is left out to the blank line that ends its event.
	dropped bool
}

// NewUsageFilter returns the filter for a successful response to the call.
func (c *Call) NewUsageFilter() *UsageFilter {
	if c.request == nil || !c.request.hidesUsage {
		return nil
	}
	return new(UsageFilter)
}

// Filter takes the next piece of the stream, and returns what to pass on, which is
// valid until the next call. It holds back an unfinished line, unless the piece is the last.
func (f *UsageFilter) Filter(piece []byte, last bool) []byte {
	if f == nil {
		return piece
	}
	f.out = f.out[:0]
	for part := range bytes.Lines(piece) {
		f.line = append(f.line, part...)
		ended := part[len(part)-1] == '\n'
		if f.overlong || len(f.line) > maxChunk {
			f.out = append(f.out, f.line...)
			f.line, f.overlong = f.line[:0], !ended
		} else if ended {
			f.endLine()
		}
	}
	if last {
		f.endLine()
	}
	return f.out
}

func (f *UsageFilter) endLine() {
	line := f.line
	f.line = f.line[:0]
	if f.dropped {
		f.dropped = false
		if len(bytes.TrimSpace(line)) == 0 {
			return
		}
	}
	if data, ok := bytes.CutPrefix(line, []byte("data:")); ok && bytes.Contains(data, []byte(`"usage"`)) {
		line = withoutUsage(line, bytes.TrimSpace(data))
		f.dropped = line == nil
	}
	f.out = append(f.out, line...)
}

// withoutUsage returns line, of which chunk is a part, as it is when nobody asks for usage. That may be nil.
func withoutUsage(line []byte, chunk value) []byte {
	if !chunk.is('{') || !json.Valid(chunk) {
		return line
	}
	offset := func(rest []byte) int { return cap(line) - cap(rest) }
	var usage, choices value
	var from, to int
	before := chunk[1:]
	for key, rest := cut(before); len(key) > 0; key, rest = cut(rest) {
		var member value
		member, rest = cut(rest)
		switch key.text() {
		case "choices":
			choices = member
		case "usage":
			usage, from, to = member, offset(before), offset(rest)
			if next, _ := cut(rest); from == offset(chunk[1:]) && len(next) > 0 { // the first member has its comma after it
				to = offset(next)
			}
		case "error":
			return line
		}
		before = rest
	}
	switch {
	case usage == nil:
		return line
	case !usage.isSet():
		return slices.Delete(line, from, to)
	case choices.isEmpty():
		return nil
	}
	return line // some servers report usage beside the last choice, asked or not
}
