package llm

import "bytes"

const (
	maxUsage  = 64 << 10
	maxString = 32
)

// An event is what matters in one JSON object of a response.
type event struct {
	kind    string // the top-level "type"
	usage   []byte
	nested  bool // usage came from "message" or "response"
	choices bool // "choices" is not empty
	failed  bool
}

// A scanner finds usage in JSON objects of any size, as they arrive in pieces.
// It goes by position, so nothing that a model writes can pass for usage.
type scanner struct {
	event
	depth           int
	quoted, escaped bool
	isValue         bool   // the next string follows a colon
	lastString      []byte // the start of the last string
	outer, inner    string // the current keys at depths 1 and 2
	usageDepth      int    // nonzero while usage is being copied
}

func (s *scanner) reset() {
	*s = scanner{lastString: s.lastString[:0], event: event{usage: s.usage[:0]}}
}

// scan calls found at the end of each outermost object. It skips whatever
// lies between them, such as the brackets of Gemini's array of chunks.
func (s *scanner) scan(p []byte, found func(*event)) {
	for i := 0; i < len(p); i++ {
		if s.quoted && !s.escaped && s.usageDepth == 0 && len(s.lastString) == maxString {
			skip := bytes.IndexAny(p[i:], `"\`)
			if skip < 0 {
				return
			}
			i += skip
		}
		c := p[i]
		if s.usageDepth > 0 && len(s.usage) < maxUsage { // cut short, it fails to parse
			s.usage = append(s.usage, c)
		}
		switch {
		case s.quoted:
			s.inString(c)
		case s.depth == 0 && c != '{':
		case c == '"':
			s.quoted = true
			s.lastString = s.lastString[:0]
		case c == ':':
			s.isValue = true
			if s.depth == 1 {
				s.outer, s.inner = string(s.lastString), ""
			} else if s.depth == 2 && (s.outer == "message" || s.outer == "response") {
				s.inner = string(s.lastString)
			}
		case c == ',':
			s.isValue = false
		case c == '{' || c == '[':
			s.open(c)
		case c == '}' || c == ']':
			if s.depth == s.usageDepth {
				s.usageDepth = 0
			}
			s.depth--
			if s.depth == 0 {
				found(&s.event)
				s.reset()
			}
		}
	}
}

func (s *scanner) inString(c byte) {
	if c == '"' && !s.escaped {
		s.quoted = false
		if s.depth == 1 && s.isValue && s.outer == "type" {
			s.kind = string(s.lastString)
		}
		return
	}
	s.escaped = c == '\\' && !s.escaped
	if len(s.lastString) < maxString {
		s.lastString = append(s.lastString, c)
	}
}

func (s *scanner) open(c byte) {
	s.depth++
	s.isValue = false
	switch {
	case c == '[':
	case s.depth == 2 && (s.outer == "usage" || s.outer == "usageMetadata"), s.depth == 3 && s.inner == "usage":
		s.usage = append(s.usage[:0], c)
		s.usageDepth = s.depth
		s.nested = s.depth == 3
	case s.depth == 2 && s.outer == "error":
		s.failed = true
	case s.depth == 3 && s.outer == "choices":
		s.choices = true
	}
}

// An eventStream feeds the data lines of server-sent events to a scanner.
type eventStream struct {
	column  int  // bytes of this line so far, up to the length of "data:"
	other   bool // this line is not data
	afterCR bool
}

func (e *eventStream) scan(p []byte, s *scanner, found func(*event)) {
	const prefix = "data:"
	for len(p) > 0 {
		c, n := p[0], 1
		switch {
		case c == '\n' && e.afterCR:
		case c == '\n' || c == '\r':
			if e.column == 0 { // a broken event must not corrupt the next
				s.reset()
			}
			e.column, e.other = 0, false
		case e.column == 0 && c == '{': // Gemini sends errors bare
			found(&event{failed: true})
			e.column, e.other = 1, true
		case e.column < len(prefix):
			e.other = e.other || c != prefix[e.column]
			e.column++
		default:
			n = bytes.IndexAny(p, "\r\n")
			if n < 0 {
				n = len(p)
			}
			if !e.other {
				s.scan(p[:n], found)
			}
		}
		e.afterCR, p = c == '\r', p[n:]
	}
}
