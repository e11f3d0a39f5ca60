package capability

import (
	"fmt"
	"regexp"
	"strconv"
	"unicode/utf8"
)

var (
	blank = regexp.MustCompile(`^(?:[\s\x{a0}\x{feff}]|//[^\n]*)*`)
	word  = regexp.MustCompile(`^(?s:"(?:[^"\\]|\\.)*"|\d{4}-\d\d-\d\d(?:T[\d:.]+(?:Z|[-+]\d\d:\d\d)?)?|\d+|` +
		`(?:ed25519|secp256r1)/\w*|\$[\pL\d_:]+|\pL[\pL\d_:]*|<-|->|[<>]=|[=!]==?|&&|\|\||.)`)
	// versionComment asks for Datalog 3.3 in a text that is valid Datalog 3.0 too.
	versionComment = regexp.MustCompile(`(?im)//[ \t]*datalog 3\.3[ \t\r]*$`)
)

// A scanner splits Datalog into words. After the first fault it sees the end of the text.
type scanner struct {
	source  string
	at      int    // where next starts
	next    string // the next word, or "" at the end
	asks33  bool   // it has passed a versionComment
	nesting int
	err     error
}

func (s *scanner) take() string {
	taken := s.next
	if s.err == nil {
		s.at += len(taken)
		skipped := blank.FindString(s.source[s.at:])
		s.asks33 = s.asks33 || versionComment.MatchString(skipped)
		s.at += len(skipped)
		s.next = word.FindString(s.source[s.at:])
	}
	return taken
}

// second returns the word after the next one.
func (s *scanner) second() string {
	ahead := *s
	ahead.take()
	return ahead.next
}

func (s *scanner) accept(text string) bool { return s.next == text && s.take() != "" }

func (s *scanner) expect(text string) {
	if !s.accept(text) {
		s.want(strconv.Quote(text))
	}
}

func (s *scanner) want(what string) {
	found := "the end"
	if s.next != "" {
		found = fmt.Sprintf("%.40q", s.next)
	}
	s.fail(fmt.Errorf("expected %s, found %s", what, found))
}

func (s *scanner) fail(err error) {
	if err != nil && s.err == nil {
		s.err = fmt.Errorf("at character %d: %w", utf8.RuneCountInString(s.source[:s.at])+1, err)
		s.next = ""
	}
}

// enter bounds the recursion; call what it returns on the way out.
func (s *scanner) enter() func() {
	s.nesting++
	if s.nesting > maxNesting {
		s.fail(fmt.Errorf("nested more than %d deep", maxNesting))
	}
	return func() { s.nesting-- }
}
