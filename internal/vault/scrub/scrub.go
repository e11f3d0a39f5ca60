package scrub

import (
	"io"
	"net/http"
	"slices"
)

// String returns text with each key replaced by Redacted.
func (s *Set) String(text string) string {
	var buffer [128]byte
	out, _, err := s.scan(buffer[:0], []byte(text), cursor{}, true)
	switch {
	case err != nil:
		return Redacted
	case string(out) == text:
		return text
	}
	return string(out)
}

// Header scrubs the values of h in place, and drops a field with a key in its
// name.
func (s *Set) Header(h http.Header) {
	for name, values := range h {
		if s.String(name) != name {
			delete(h, name)
			continue
		}
		for i, value := range values {
			values[i] = s.String(value)
		}
	}
}

// Reader scrubs src as it is read. It holds back only an ending that could
// still become a key, and no key contains a line break, so a finished line
// always passes at once. If src fails, what was held back is dropped.
func (s *Set) Reader(src io.Reader) io.Reader { return &reader{set: s, src: src} }

type reader struct {
	set    *Set
	src    io.Reader
	in     []byte // up to lookBehind bytes already passed, then those held back
	cursor cursor
	out    []byte
	sent   int // of out
	err    error
}

func (r *reader) Read(p []byte) (int, error) {
	for r.sent == len(r.out) && r.err == nil && len(p) > 0 {
		r.fill(len(p))
	}
	n := copy(p, r.out[r.sent:])
	r.sent += n
	if r.sent < len(r.out) {
		return n, nil
	}
	return n, r.err
}

func (r *reader) fill(want int) {
	const minRead, maxRead = 512, 8 << 10
	r.in = slices.Grow(r.in, min(max(want, minRead), maxRead))
	n, err := r.src.Read(r.in[len(r.in):cap(r.in)])
	r.in, r.sent = r.in[:len(r.in)+n], 0
	r.out, r.cursor, r.err = r.set.scan(r.out[:0], r.in, r.cursor, err == io.EOF)
	if r.err == nil {
		r.err = err
	}
	done := max(0, r.cursor.at-lookBehind)
	if r.err != nil {
		done = len(r.in)
	}
	r.in = slices.Delete(r.in, 0, done) // zeroes the tail, and any key in it
	r.cursor.at -= done
}
