package capability

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// A block is the Datalog of one block of a token, or of a policy.
type block struct {
	facts  []Fact
	rules  []query
	checks []check

	context     string    // written, and never read
	externalKey publicKey // of the third party that signed it
	// scoped is set if a query has `trusting`, and shadows if a closure's
	// parameter hides a variable.
	scoped, shadows bool
	// bracketSets is set if its text has square brackets that were read as a set.
	bracketSets bool
}

type check struct {
	kind    checkKind
	queries []query
}

// A checkKind has the number that a token gives it.
type checkKind uint8

const (
	checkIf  checkKind = iota // one query matches
	checkAll                  // the expressions of one query hold for all its matches, and it has some
	rejectIf                  // no query matches
)

var checkKinds = [...]struct {
	opening string
	version uint64
}{checkIf: {"check if", datalog30}, checkAll: {"check all", datalog31}, rejectIf: {"reject if", datalog33}}

// A query is the body of a rule, or one alternative of a check or a policy.
type query struct {
	head        Fact // of a rule
	body        []Fact
	expressions []*expression
	scope       *scope  // nil without `trusting`
	author      origins // the block that holds it, or the gateway
}

const (
	maxVariables  = 32  // in the predicates of one query
	maxOperations = 128 // in one expression, with its closures
	maxNesting    = 32  // of closures, parentheses and collections
)

var errShadowed = errors.New("a closure's parameter shadows a variable; give it another name")

// A compiler validates queries, numbers their variables and compiles their
// regular expressions.
type compiler struct {
	patterns int // what is left of the budget
	author   origins
}

// query prepares q, which is a part of b.
func (c *compiler) query(q *query, b *block) error {
	q.author = c.author
	b.scoped = b.scoped || q.scope != nil
	var names []string
	for _, p := range q.body {
		for _, t := range p.Terms {
			if t.isVariable() && !slices.Contains(names, t.s) {
				names = append(names, t.s)
				if len(names) > maxVariables {
					return fmt.Errorf("a query has more than %d variables", maxVariables)
				}
			}
		}
	}
	for _, p := range append([]Fact{q.head}, q.body...) {
		for i := range p.Terms {
			if err := assignSlot(&p.Terms[i], names); err != nil {
				return err
			}
		}
	}
	for _, e := range q.expressions {
		operations := 0
		e.walk(func(*expression) { operations++ })
		if operations > maxOperations {
			return fmt.Errorf("an expression has more than %d operations", maxOperations)
		}
		if err := c.expression(e, names, b); err != nil {
			return err
		}
	}
	return nil
}

// assignSlot gives a variable its place among the names in scope.
func assignSlot(t *Term, names []string) error {
	if !t.isVariable() {
		return nil
	}
	t.n = int64(slices.Index(names, t.s))
	if t.n < 0 {
		return fmt.Errorf("no fact in the query gives %.40s a value", t)
	}
	return nil
}

func (c *compiler) expression(e *expression, names []string, b *block) (err error) {
	if e.operator == opValue {
		return assignSlot(&e.value, names)
	}
	if err := c.expression(e.left, names, b); err != nil || e.right == nil {
		return err
	}
	if e.operator == opMatches {
		e.pattern, err = c.pattern(e.right)
		return err
	}
	if e.operator.iterates() {
		b.shadows = b.shadows || slices.Contains(names, e.value.s)
		e.value.n = int64(len(names))
		names = append(names, e.value.s)
	}
	return c.expression(e.right, names, b)
}

// queries returns the rules, and the alternatives of all checks.
func (b *block) queries() []query {
	all := slices.Clone(b.rules)
	for _, c := range b.checks {
		all = append(all, c.queries...)
	}
	return all
}

// version returns the lowest version that has all that the block uses.
func (b *block) version() uint64 {
	version := uint64(datalog30)
	switch {
	case b.externalKey != publicKey{}:
		version = datalog32
	case b.scoped:
		version = datalog31
	}
	for _, c := range b.checks {
		version = max(version, checkKinds[c.kind].version)
	}
	useTerms := func(terms ...Term) {
		if slices.ContainsFunc(terms, Term.needs33) {
			version = datalog33
		}
	}
	predicates := slices.Clone(b.facts)
	for _, q := range b.queries() {
		predicates = append(append(predicates, q.head), q.body...)
		for _, e := range q.expressions {
			e.walk(func(e *expression) {
				version = max(version, operators[e.operator].version)
				useTerms(e.value)
			})
		}
	}
	for _, p := range predicates {
		useTerms(p.Terms...)
	}
	return version
}

func (q query) String() string {
	text := strings.Join(append(mapSlice(q.body, Fact.String), mapSlice(q.expressions, (*expression).String)...), ", ")
	if q.scope != nil {
		text += " " + q.scope.String()
	}
	return text
}

func (c check) String() string { return checkKinds[c.kind].opening + " " + join(c.queries, " or ") }

// statements returns the block as Datalog. It is never nil.
func (b *block) statements() []string {
	lines := append([]string{}, mapSlice(b.facts, Fact.String)...)
	for _, r := range b.rules {
		lines = append(lines, r.head.String()+" <- "+r.String())
	}
	return append(lines, mapSlice(b.checks, check.String)...)
}
