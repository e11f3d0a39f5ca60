package scrub

import "strings"

// match is what is known about a key starting at one offset in a text.
type match struct {
	length  int  // bytes of the longest key found; 0 for none
	partial bool // more text could change length
	escaped bool // a byte was read that another escaping reads differently
}

func (m *match) merge(other match) {
	m.length = max(m.length, other.length)
	m.partial = m.partial || other.partial
	m.escaped = m.escaped || other.escaped
}

// next reads a character for m, and returns its width, or 0 if text ends first.
func (m *match) next(text []byte, esc escaping) (byte, int) {
	c, n := decode(text, esc)
	m.partial = n == 0
	m.escaped = m.escaped || c == '\\' || c == '%'
	return c, n
}

// escaping is a way to write a key's characters.
type escaping int

const (
	plain escaping = iota
	inJSON
	inJSONTwice // JSON quoted in JSON, as when a proxy wraps an error
	inURL
)

// decode reads one character. It gives 0, which no key contains, for an escape
// that stands for nothing printable, and a width of 0 if text ends first.
func decode(text []byte, esc escaping) (c byte, width int) {
	switch {
	case len(text) == 0:
		return 0, 0
	case esc == inURL && text[0] == '%':
		return decodeHex(text, 1, 2, plain)
	case esc == plain || esc == inURL || text[0] != '\\':
		return text[0], 1
	}
	outer := esc - 1
	c, width = decode(text, outer)
	if c != '\\' {
		return c, width
	}
	c, n := decode(text[width:], outer)
	switch {
	case n == 0:
		return 0, 0
	case c == 'u':
		return decodeHex(text, width+n, 4, outer)
	case c == '/' || c == '\\' || c == '"':
		return c, width + n
	}
	return 0, width + n
}

func decodeHex(text []byte, at, digits int, esc escaping) (c byte, width int) {
	value := 0
	for left := digits - 1; left >= 0; left-- {
		c, n := decode(text[at:], esc)
		if n == 0 {
			return 0, 0
		}
		at += n
		digit := strings.IndexByte("0123456789abcdefABCDEF", c)
		if digit > 15 {
			digit -= 6
		}
		value |= digit << (4 * left)
		if digit < 0 || value > '~' {
			return 0, at
		}
	}
	return byte(value), at
}

// pattern is the shape of a provider's keys: prefix, then a run of URL-safe
// characters.
type pattern struct {
	prefix         string // '?' is any URL-safe character
	minRun, maxRun int    // of the run
	word           bool   // only at the start of a word: "risk-admin-..." is prose
	exact          bool   // not if base64 goes on after it: images and embeddings hold "AIza" by chance
}

// maxPatternRun bounds what a pattern can hold back.
const maxPatternRun = 256

var patterns = func() []pattern {
	marked := func(prefix string, before int) pattern {
		return pattern{prefix: prefix + strings.Repeat("?", before) + "T3BlbkFJ", minRun: 20, maxRun: maxPatternRun}
	}
	all := []pattern{
		marked("sk-", 20),
		{prefix: "AIza", minRun: 35, maxRun: 35, exact: true},
		{prefix: "AQ.", minRun: 40, maxRun: maxPatternRun, word: true},
	}
	for _, prefix := range []string{"sk-proj-", "sk-svcacct-", "sk-admin-"} {
		all = append(all, marked(prefix, 58), marked(prefix, 74), pattern{prefix: prefix, minRun: 40, maxRun: maxPatternRun, word: true})
	}
	for _, prefix := range []string{"sk-ant-api", "sk-ant-admin", "sk-ant-oat"} {
		all = append(all, pattern{prefix: prefix, minRun: 40, maxRun: maxPatternRun})
	}
	return all
}()

// mayStartKey is a quick test that every prefix passes, in any escaping.
func mayStartKey(text []byte) bool {
	switch text[0] {
	case '\\', '%':
		return true
	case 's', 'A':
		return len(text) == 1 || strings.IndexByte(`kIQ\%`, text[1]) >= 0
	}
	return false
}

func (p *pattern) match(text []byte, esc escaping) (m match) {
	at := 0
	for i := range len(p.prefix) {
		c, n := m.next(text[at:], esc)
		if want := p.prefix[i]; want == '?' && !urlSafe(c) || want != '?' && c != want {
			return m
		}
		at += n
	}
	for run := 0; ; run++ {
		if run >= p.minRun {
			m.length = at
		}
		c, n := m.next(text[at:], esc)
		if run == p.maxRun && p.exact && (urlSafe(c) || c == '+' || c == '/') {
			m.length = 0
		}
		if run == p.maxRun || !urlSafe(c) {
			return m
		}
		at += n
	}
}

func alphanumeric(c byte) bool {
	return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
}

func urlSafe(c byte) bool { return alphanumeric(c) || c == '-' || c == '_' }

// lookBehind is how many bytes startsWord reads.
const lookBehind = 6

// startsWord reports whether before ends in a separator or an escape.
func startsWord(before []byte) bool {
	n := len(before)
	return n == 0 || !alphanumeric(before[n-1]) ||
		n >= 2 && before[n-2] == '\\' ||
		n >= 3 && before[n-3] == '%' ||
		n >= 6 && before[n-6] == '\\' && before[n-5] == 'u'
}

// matchAt tries every key and pattern at text[at:]. Other escapings are tried
// only where the plain one meets an escape.
func (s *Set) matchAt(text []byte, at int) (m match) {
	rest := text[at:]
	for esc := plain; esc <= inURL; esc++ {
		m.merge(s.matchKnown(rest, esc))
		if first, n := decode(rest, esc); mayStartKey(rest) {
			m.merge(match{partial: n == 0, escaped: first == '\\' || first == '%'})
			for i := 0; i < len(patterns) && (first == 's' || first == 'A'); i++ {
				if p := &patterns[i]; !p.word || startsWord(text[:at]) {
					m.merge(p.match(rest, esc))
				}
			}
		}
		if !m.escaped {
			break
		}
	}
	return m
}

// cursor is a position in a text. Keys can overlap, so the search goes on inside
// one that was found; hidden is how many bytes from at are still part of it.
type cursor struct{ at, hidden int }

// scan appends the clean form of text, from the cursor on, to out. Unless
// atEOF is set, it stops at the first byte that could still start a key.
func (s *Set) scan(out, text []byte, from cursor, atEOF bool) ([]byte, cursor, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.closed {
		return out, from, ErrClosed
	}
	at, clean := from.at, from.at+from.hidden
	for ; at < len(text); at++ {
		if !mayStartKey(text[at:]) && (len(s.keys) == 0 || *s.slot(step(s.seed[0], text[at])) == 0) {
			continue
		}
		m := s.matchAt(text, at)
		if m.partial && !atEOF {
			break
		}
		if m.length > 0 {
			if at >= clean {
				out = append(append(out, text[clean:at]...), Redacted...)
			}
			clean = max(clean, at+m.length)
		}
	}
	if at > clean {
		out = append(out, text[clean:at]...)
	}
	return out, cursor{at: at, hidden: max(0, clean-at)}, nil
}
