package llm

import "bytes"

const (
	maxUsage  = 64 << 10
	maxString = 32
	// maxDepth is that of the deepest field that matters, response.output[].action.type.
	maxDepth = 5
)

// An event is what matters in one JSON object of a response.
type event struct {
	kind    string // the top-level "type"
	tier    string
	usage   []byte
	nested  bool // usage came from "message" or "response"
	choices bool // "choices" is not empty
	failed  bool
	// noFunds is set by an error that says that the account is out of funds.
	noFunds bool
	// calls counts the tool calls in "output", and in "item".
	calls toolCalls
}

// watched are the keys that matter. A scanner has "" for any other.
var watched = map[string]string{
	"type": "type", "usage": "usage", "usageMetadata": "usageMetadata", "message": "message", "response": "response",
	"choices": "choices", "error": "error", "code": "code", "service_tier": "service_tier", "output": "output", "item": "item", "action": "action",
}

// A scanner finds usage in JSON objects of any size, as they arrive in pieces.
// It goes by position, so nothing that a model writes can pass for usage.
type scanner struct {
	event
	depth           int
	quoted, escaped bool
	isValue         bool   // the next string follows a colon
	lastString      []byte // the start of the last string
	path            path   // the current key at each depth
	usageDepth      int    // nonzero while usage is being copied
}

// A path has "" for an array, and past its end.
type path [maxDepth]string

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
			s.setKey(watched[string(s.lastString)])
		case c == ',':
			s.isValue = false
		case c == '{' || c == '[':
			s.open(c)
		case c == '}' || c == ']':
			if s.depth == s.usageDepth {
				s.usageDepth = 0
			}
			s.setKey("")
			s.depth--
			if s.depth == 0 {
				found(&s.event)
				s.reset()
			}
		}
	}
}

func (s *scanner) setKey(key string) {
	if s.depth <= maxDepth {
		s.path[s.depth-1] = key
	}
}

// innerPath returns the path to the current value. That of a stream's event
// leaves out the message or the response, so it is as in a plain answer.
func (s *scanner) innerPath() (inner path, nested bool) {
	switch {
	case s.depth == 0 || s.depth > maxDepth:
		return path{}, false
	case s.path[0] == "message" || s.path[0] == "response":
		copy(inner[:], s.path[1:])
		return inner, true
	}
	return s.path, false
}

func (s *scanner) inString(c byte) {
	if c == '"' && !s.escaped {
		s.quoted = false
		if s.isValue && s.depth <= maxDepth && s.path[s.depth-1] != "" {
			s.endValue()
		}
		return
	}
	s.escaped = c == '\\' && !s.escaped
	if len(s.lastString) < maxString {
		s.lastString = append(s.lastString, c)
	}
}

// endValue notes lastString, which is the value of a key that matters.
func (s *scanner) endValue() {
	switch at, nested := s.innerPath(); at {
	case path{"type"}:
		if !nested {
			s.kind = string(s.lastString)
		}
	case path{"service_tier"}:
		s.tier = string(s.lastString)
	case path{"code"}, path{"error", "code"}:
		s.noFunds = s.noFunds || string(s.lastString) == noFundsCode
	case path{"output", "", "type"}, path{"item", "type"}:
		switch string(s.lastString) {
		case "web_search_call":
			s.calls[searches]++
		case "tool_search_call":
			s.calls[toolSearches]++
		}
	case path{"output", "", "action", "type"}, path{"item", "action", "type"}:
		if action := string(s.lastString); action == "open_page" || action == "find_in_page" { // only a search has a fee
			s.calls[searches]--
		}
	}
}

func (s *scanner) open(c byte) {
	at, nested := s.innerPath()
	depth := s.depth
	if nested {
		depth--
	}
	s.depth++
	s.isValue = false
	switch {
	case c == '[':
	case depth == 1 && (at[0] == "usage" || at[0] == "usageMetadata" && !nested):
		s.usage = append(s.usage[:0], c)
		s.usageDepth = s.depth
		s.nested = nested
	case nested:
	case depth == 1 && at[0] == "error":
		s.failed = true
	case depth == 2 && at[0] == "choices":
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
