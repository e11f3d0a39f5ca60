package capability

import (
	"encoding/hex"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/biscuit-auth/biscuit-go/v2/pb"
)

const (
	maxSource  = 64 << 10
	maxNesting = 32
)

var (
	blank = regexp.MustCompile(`^(?:[\s\x{a0}\x{feff}]|//[^\n]*)*`)
	word  = regexp.MustCompile(`^(?s:"(?:[^"\\]|\\.)*"|\d{4}-\d\d-\d\d(?:T[\d:.]+(?:Z|[-+]\d\d:\d\d)?)?|\d+|` +
		`\$[\pL\d_:]+|\pL[\pL\d_:]*|<-|[<>]=|[=!]==?|&&|\|\||.)`)
	factName = regexp.MustCompile(`^\pL`)
)

// A parser reads Datalog 3.0, with == or === and with sets in [] or {}. After
// the first fault it sees the end of the text.
type parser struct {
	*compiler
	source  string
	at      int    // where next starts
	next    string // the next word, or "" at the end
	nesting int
	err     error
}

// parse adds the statements of source to into.
func parse(source string, c *compiler, into *Policy) error {
	if len(source) > maxSource || !utf8.ValidString(source) {
		return fmt.Errorf("the Datalog must be UTF-8 of at most %d bytes", maxSource)
	}
	p := &parser{compiler: c, source: source}
	p.take()
	if p.next == "" {
		p.want("a fact, a rule, a check or a policy")
	}
	for p.next != "" {
		p.statement(into)
		if !p.accept(";") && p.next != "" {
			p.want(`";"`)
		}
	}
	return p.err
}

func (p *parser) take() string {
	taken := p.next
	if p.err == nil {
		p.at += len(taken)
		p.at += len(blank.FindString(p.source[p.at:]))
		p.next = word.FindString(p.source[p.at:])
	}
	return taken
}

// second returns the word after the next one.
func (p *parser) second() string {
	ahead := *p
	ahead.take()
	return ahead.next
}

func (p *parser) accept(text string) bool { return p.next == text && p.take() != "" }

func (p *parser) expect(text string) {
	if !p.accept(text) {
		p.want(strconv.Quote(text))
	}
}

func (p *parser) want(what string) {
	found := "the end"
	if p.next != "" {
		found = fmt.Sprintf("%.40q", p.next)
	}
	p.fail(fmt.Errorf("expected %s, found %s", what, found))
}

func (p *parser) fail(err error) {
	if err != nil && p.err == nil {
		p.err, p.next = fmt.Errorf("at character %d: %w", utf8.RuneCountInString(p.source[:p.at])+1, err), ""
	}
}

// enter bounds the recursion; call what it returns on the way out.
func (p *parser) enter() func() {
	p.nesting++
	if p.nesting > maxNesting {
		p.fail(fmt.Errorf("nested more than %d deep", maxNesting))
	}
	return func() { p.nesting-- }
}

func (p *parser) statement(into *Policy) {
	switch opening := p.next + " " + p.second(); opening {
	case "check if":
		into.checks = append(into.checks, p.alternatives())
	case "allow if", "deny if":
		into.verdicts = append(into.verdicts, verdict{opening == "allow if", p.alternatives()})
	case "check all", "reject if":
		p.fail(fmt.Errorf("`%s` needs a newer Datalog than 3.0", opening))
	default:
		if !p.atPredicate() {
			p.want("a fact, a rule, `check if`, `allow if` or `deny if`")
		}
		head := p.predicate()
		switch {
		case p.accept("<-"):
			into.rules = append(into.rules, p.body(head))
		case head.hasVariable():
			p.fail(fmt.Errorf("the fact %s has a variable", head))
		default:
			into.facts = append(into.facts, head)
		}
	}
}

// alternatives reads the two opening words and the queries after them.
func (p *parser) alternatives() check {
	p.take()
	p.take()
	c := check{p.body(Fact{})}
	for p.accept("or") {
		c = append(c, p.body(Fact{}))
	}
	return c
}

func (p *parser) atPredicate() bool { return factName.MatchString(p.next) && p.second() == "(" }

func (p *parser) body(head Fact) query {
	q := query{head: head}
	for more := true; more; more = p.accept(",") {
		if p.atPredicate() {
			q.body = append(q.body, p.predicate())
		} else {
			q.expressions = append(q.expressions, p.infix(0))
		}
	}
	if p.err == nil {
		p.fail(p.query(&q))
	}
	return q
}

func (p *parser) predicate() Fact {
	name := p.take()
	p.expect("(")
	return Fact{Name: name, Terms: p.termsUntil(")")}
}

func (p *parser) termsUntil(closing string) []Term {
	defer p.enter()()
	var terms []Term
	for more := true; more; more = p.accept(",") {
		terms = append(terms, p.term())
	}
	p.expect(closing)
	return terms
}

// Other escapes stay as written, for regular expressions.
var unescape = strings.NewReplacer(`\"`, `"`, `\\`, `\`, `\n`, "\n").Replace

func (p *parser) term() Term {
	var t Term
	var err error
	switch w := p.next; {
	case w == "[" || w == "{":
		t, err = literalSet(p.termsUntil(map[string]string{"[": "]", "{": "}"}[p.take()]))
		p.fail(err)
		return t
	case w == "true" || w == "false":
		t = boolean(w == "true")
	case len(w) > 1 && w[0] == '"':
		t = String(unescape(w[1 : len(w)-1]))
	case len(w) > 1 && w[0] == '$':
		t = Term{kind: kindVariable, s: w[1:]}
	case strings.HasPrefix(w, "hex:"):
		raw, err := hex.DecodeString(w[len("hex:"):])
		t = Term{kind: kindBytes, s: string(raw)}
		if err != nil {
			p.want("pairs of hex digits")
		}
	case len(w) > 4 && w[4] == '-':
		date, err := time.Parse(time.RFC3339, w)
		t = Date(date)
		if err != nil || date.Unix() < 0 {
			p.want("a date from 1970 on, such as 2030-12-31T00:00:00Z")
		}
	case w == "-" || w != "" && '0' <= w[0] && w[0] <= '9':
		if p.accept("-") {
			w += p.next
		}
		n, err := strconv.ParseInt(w, 10, 64)
		t = Integer(n)
		if err != nil {
			p.want("an integer of 64 bits")
		}
	default:
		p.want(`a "string" in straight double quotes, an integer, a date or a $variable`)
	}
	p.take()
	return t
}

// precedence lists the infix operators, loosest first.
var precedence = [][]string{{"||"}, {"&&"}, {"<", ">", "<=", ">=", "==", "===", "!=", "!=="}, {"+", "-"}, {"*", "/"}}

var (
	negate = op{arity: 1, unary: pb.OpUnary_Negate}
	parens = op{arity: 1, unary: pb.OpUnary_Parens}
	equals = op{arity: 2, binary: pb.OpBinary_Equal}
)

func lookUp(names map[pb.OpBinary_Kind]string, name string) (op, bool) {
	for kind, n := range names {
		if n == name {
			return op{arity: 2, binary: kind}, true
		}
	}
	return op{}, false
}

func (p *parser) infix(level int) expression {
	if level == len(precedence) {
		return p.operand()
	}
	e := p.infix(level + 1)
	for slices.Contains(precedence[level], p.next) {
		name := p.take()
		e = append(e, p.infix(level+1)...)
		switch o, ok := lookUp(infixes, name); {
		case ok:
			e = append(e, o)
		case name == "==":
			e = append(e, equals)
		default: // Datalog 3.0 has no operator for "not equal"
			e = append(e, equals, parens, negate)
		}
	}
	return e
}

func (p *parser) operand() expression {
	defer p.enter()()
	var e expression
	switch {
	case p.accept("!"):
		return append(p.operand(), negate)
	case p.accept("("):
		e = append(p.infix(0), parens)
		p.expect(")")
	default:
		e = expression{{value: p.term()}}
	}
	for p.accept(".") {
		o, binary := lookUp(methods, p.next)
		if !binary && p.next != "length" {
			p.want("contains, starts_with, ends_with, matches, intersection, union or length")
		}
		p.take()
		p.expect("(")
		if binary {
			e = append(append(e, p.infix(0)...), o)
		} else {
			e = append(e, op{arity: 1, unary: pb.OpUnary_Length})
		}
		p.expect(")")
	}
	return e
}
