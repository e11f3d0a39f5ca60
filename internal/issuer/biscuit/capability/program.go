package capability

import (
	"errors"
	"fmt"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"

	"github.com/biscuit-auth/biscuit-go/v2/pb"
)

// A block is the Datalog of one block of a token, or of a policy.
type block struct {
	facts  []Fact
	rules  []query
	checks []check
}

// A check passes if one of its queries matches.
type check []query

// A query is the body of a rule, or one alternative of a check or a policy.
type query struct {
	head        Fact // of a rule
	body        []Fact
	expressions []expression
}

// An expression is a list of operations in postfix order.
type expression []op

type op struct {
	arity   int // 0 pushes value
	value   Term
	unary   pb.OpUnary_Kind
	binary  pb.OpBinary_Kind
	pattern *pattern // for matches
}

type pattern struct {
	*regexp.Regexp
	size int
}

const (
	maxVariables   = 32  // in one query
	maxOperations  = 128 // in one expression
	maxPatternText = 256

	// Budgets for all regular expressions, in instructions.
	tokenPatterns  = 512
	policyPatterns = 8192
	patternSetup   = 32 // charged for each expression, which bounds their number
)

// A compiler validates queries, numbers their variables and compiles their
// regular expressions.
type compiler struct {
	patterns int // what is left of the budget
}

func (c *compiler) query(q *query) error {
	var names []string
	for _, p := range q.body {
		for _, t := range p.Terms {
			if t.kind == kindVariable && !slices.Contains(names, t.s) {
				names = append(names, t.s)
				if len(names) > maxVariables {
					return fmt.Errorf("a query has more than %d variables", maxVariables)
				}
			}
		}
	}
	var unbound error
	number := func(t *Term) {
		if t.kind != kindVariable {
			return
		}
		t.n = int64(slices.Index(names, t.s))
		if t.n < 0 && unbound == nil {
			unbound = fmt.Errorf("no fact in the query gives %.40s a value", t)
		}
	}
	for _, p := range append([]Fact{q.head}, q.body...) {
		for i := range p.Terms {
			number(&p.Terms[i])
		}
	}
	for _, e := range q.expressions {
		for i := range e {
			number(&e[i].value)
		}
		if err := c.expression(e); err != nil {
			return err
		}
	}
	return unbound
}

func (c *compiler) expression(e expression) (err error) {
	if len(e) > maxOperations {
		return fmt.Errorf("an expression has more than %d operations", maxOperations)
	}
	height := 0
	for i, o := range e {
		if height < o.arity {
			return errors.New("an operator lacks an operand")
		}
		height += 1 - o.arity
		if o.arity == 2 && o.binary == pb.OpBinary_Regex {
			if e[i].pattern, err = c.pattern(e[i-1].value); err != nil {
				return err
			}
		}
	}
	if height != 1 {
		return errors.New("an expression does not give one value")
	}
	return nil
}

// wideClass finds what makes a short pattern slow to compile: folding the case
// of one wide range takes milliseconds.
var wideClass = regexp.MustCompile(`[^\x00-\x7f]|\\[pP]|\\x\{`)

func (c *compiler) pattern(t Term) (*pattern, error) {
	switch {
	case t.kind != kindString:
		return nil, errors.New("the argument of matches must be a string in quotes")
	case len(t.s) > maxPatternText:
		return nil, fmt.Errorf("a regular expression is longer than %d bytes", maxPatternText)
	case wideClass.MatchString(t.s):
		return nil, errors.New("a regular expression must be ASCII, without Unicode classes")
	}
	tree, err := syntax.Parse(t.s, syntax.Perl)
	if err != nil {
		return nil, fmt.Errorf("%s is not a regular expression", t)
	}
	size := patternSize(tree)
	c.patterns -= size + patternSetup
	if c.patterns < 0 {
		return nil, errors.New("the regular expressions are too many or too large")
	}
	re, err := regexp.Compile(t.s)
	return &pattern{re, size}, err
}

// patternSize estimates the number of instructions that re compiles to.
func patternSize(re *syntax.Regexp) int {
	size := 1
	if re.Op == syntax.OpLiteral {
		size = len(re.Rune)
	}
	for _, sub := range re.Sub {
		size += patternSize(sub)
	}
	if re.Op == syntax.OpRepeat {
		size *= max(re.Min, re.Max, 1)
	}
	return size
}

var (
	infixes = map[pb.OpBinary_Kind]string{
		pb.OpBinary_LessThan: "<", pb.OpBinary_GreaterThan: ">", pb.OpBinary_LessOrEqual: "<=", pb.OpBinary_GreaterOrEqual: ">=",
		pb.OpBinary_Equal: "===", pb.OpBinary_Add: "+", pb.OpBinary_Sub: "-", pb.OpBinary_Mul: "*", pb.OpBinary_Div: "/",
		pb.OpBinary_And: "&&", pb.OpBinary_Or: "||",
	}
	methods = map[pb.OpBinary_Kind]string{
		pb.OpBinary_Contains: "contains", pb.OpBinary_Prefix: "starts_with", pb.OpBinary_Suffix: "ends_with",
		pb.OpBinary_Regex: "matches", pb.OpBinary_Intersection: "intersection", pb.OpBinary_Union: "union",
	}
)

func (e expression) String() string {
	var stack []string
	for _, o := range e {
		args := stack[len(stack)-o.arity:]
		var text string
		switch {
		case o.arity == 0:
			text = o.value.String()
		case o.arity == 2 && methods[o.binary] != "":
			text = args[0] + "." + methods[o.binary] + "(" + args[1] + ")"
		case o.arity == 2:
			text = args[0] + " " + infixes[o.binary] + " " + args[1]
		case o.unary == pb.OpUnary_Negate:
			text = "!" + args[0]
		case o.unary == pb.OpUnary_Parens:
			text = "(" + args[0] + ")"
		default:
			text = args[0] + ".length()"
		}
		stack = append(stack[:len(stack)-o.arity], text)
	}
	return stack[0]
}

func (q query) String() string {
	return strings.Join(append(mapSlice(q.body, Fact.String), mapSlice(q.expressions, expression.String)...), ", ")
}

func (c check) String() string { return "check if " + join(c, " or ") }

// statements returns the block as Datalog. It is never nil.
func (b *block) statements() []string {
	lines := append([]string{}, mapSlice(b.facts, Fact.String)...)
	for _, r := range b.rules {
		lines = append(lines, r.head.String()+" <- "+r.String())
	}
	return append(lines, mapSlice(b.checks, check.String)...)
}
