package intake

import (
	"errors"
	"io"
)

// ErrLongList means that a list has more items than [LimitLists] allows.
var ErrLongList = errors.New("a list is too long")

// LimitLists returns r, a JSON object, and fails with [ErrLongList] once one of
// the object's members has more than maxItems items. A limit on bytes is not enough,
// since an item of three bytes takes many times that once it is decoded.
func LimitLists(r io.Reader, maxItems int) io.Reader { return &listReader{from: r, maxItems: maxItems} }

type listReader struct {
	from     io.Reader
	maxItems int

	depth, items      int
	inString, escaped bool
}

func (l *listReader) Read(p []byte) (int, error) {
	n, err := l.from.Read(p)
	for _, b := range p[:n] {
		l.step(b)
		if l.items > l.maxItems {
			return 0, ErrLongList
		}
	}
	return n, err
}

func (l *listReader) step(b byte) {
	const memberDepth = 2
	switch {
	case l.escaped:
		l.escaped = false
	case b == '"':
		l.inString = !l.inString
	case l.inString:
		l.escaped = b == '\\'
	case b == '[' || b == '{':
		l.depth++
		if l.depth == memberDepth {
			l.items = 1
		}
	case b == ']' || b == '}':
		l.depth--
	case b == ',' && l.depth == memberDepth:
		l.items++
	}
}
