package capability

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"
)

const maxSource = 64 << 10

// A parser reads one text of Datalog.
type parser struct {
	scanner
	compiler
	// datalog30 refuses the newer forms, and gives the others their old meaning:
	// == and != are strict, && and || evaluate both sides, and [1, 2] is a set.
	datalog30    bool
	defaultScope *scope
	read         Policy
}

// parse adds the statements of source to into. A text that is valid Datalog 3.0
// is read as that, unless a comment asks for 3.3. So it denies what it always
// has, and in a token it suits every reader.
func parse(source string, c *compiler, into *Policy) error {
	if len(source) > maxSource || !utf8.ValidString(source) {
		return fmt.Errorf("the Datalog must be UTF-8 of at most %d bytes", maxSource)
	}
	p := &parser{scanner: scanner{source: source}, compiler: *c, datalog30: true}
	p.text()
	if p.err != nil || p.asks33 {
		p = &parser{scanner: scanner{source: source}, compiler: *c}
		p.text()
	}
	if p.err != nil {
		return p.err
	}
	*c = p.compiler
	into.facts = append(into.facts, p.read.facts...)
	into.rules = append(into.rules, p.read.rules...)
	into.checks = append(into.checks, p.read.checks...)
	into.verdicts = append(into.verdicts, p.read.verdicts...)
	into.bracketSets = into.bracketSets || p.read.bracketSets
	into.scoped = into.scoped || p.read.scoped
	into.shadows = into.shadows || p.read.shadows
	return nil
}

// needs33 is called for each form that a text of Datalog 3.0 cannot have.
func (p *parser) needs33() {
	if p.datalog30 {
		p.fail(errors.New("not Datalog 3.0"))
	}
}

func (p *parser) text() {
	p.take()
	if p.next == "trusting" && !p.atPredicate() {
		p.defaultScope = p.scope()
		p.expect(";")
	}
	if p.next == "" {
		p.want("a fact, a rule, a check or a policy")
	}
	for p.next != "" {
		p.statement()
		if !p.accept(";") && p.next != "" {
			p.want(`";"`)
		}
	}
}

func (p *parser) statement() {
	into := &p.read
	switch opening := p.next + " " + p.second(); opening {
	case "check if":
		into.checks = append(into.checks, p.alternatives(checkIf))
	case "check all":
		into.checks = append(into.checks, p.alternatives(checkAll))
	case "reject if":
		into.checks = append(into.checks, p.alternatives(rejectIf))
	case "allow if", "deny if":
		into.verdicts = append(into.verdicts, verdict{opening == "allow if", p.alternatives(checkIf)})
	default:
		if !p.atPredicate() {
			p.want("a fact, a rule, `check if`, `check all`, `reject if`, `allow if` or `deny if`")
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
func (p *parser) alternatives(kind checkKind) check {
	if kind != checkIf {
		p.needs33()
	}
	p.take()
	p.take()
	c := check{kind: kind}
	for more := true; more; more = p.accept("or") {
		c.queries = append(c.queries, p.body(Fact{}))
	}
	return c
}

var factName = regexp.MustCompile(`^\pL[^/]*$`)

func (p *parser) atPredicate() bool { return factName.MatchString(p.next) && p.second() == "(" }

func (p *parser) body(head Fact) query {
	q := query{head: head, scope: p.defaultScope}
	for more := true; more; more = p.accept(",") {
		if p.atPredicate() {
			q.body = append(q.body, p.predicate())
		} else {
			q.expressions = append(q.expressions, p.infix(0))
		}
	}
	if p.next == "trusting" {
		q.scope = p.scope()
	}
	if p.err == nil {
		p.fail(p.query(&q, &p.read.block))
	}
	return q
}

// scope reads `trusting` and its list.
func (p *parser) scope() *scope {
	p.needs33()
	p.take()
	s := new(scope)
	for more := true; more; more = p.accept(",") {
		switch key, isKey := parsePublicKey(p.next); {
		case isKey:
			p.fail(s.addKey(key))
		case p.next == "authority":
			s.authority = true
		case p.next == "previous":
			s.previous = true
		default:
			p.want("authority, previous, ed25519/<64 hex digits> or secp256r1/<66 hex digits>")
		}
		p.take()
	}
	return s
}

func (p *parser) predicate() Fact {
	name := p.take()
	p.expect("(")
	return Fact{Name: name, Terms: p.list(p.term, ")")}
}

// precedence lists the infix operators, loosest first.
var precedence = [][]operator{
	{opOr},
	{opAnd},
	{opLess, opGreater, opLessOrEqual, opGreaterOrEqual, opEqual, opNotEqual, opStrictEqual, opStrictNotEqual},
	{opBitXor},
	{opBitOr},
	{opBitAnd},
	{opAdd, opSubtract},
	{opMultiply, opDivide},
}

func (p *parser) infix(level int) *expression {
	if level == len(precedence) {
		return p.operand()
	}
	e := p.infix(level + 1)
	for {
		i := slices.IndexFunc(precedence[level], func(o operator) bool { return operators[o].infix == p.next })
		if i < 0 {
			return e
		}
		p.take()
		e = p.combine(precedence[level][i], e, p.infix(level+1))
	}
}

// combine applies an infix operator, as the text's version means it.
func (p *parser) combine(o operator, left, right *expression) *expression {
	switch {
	case !p.datalog30:
	case o == opEqual:
		o = opStrictEqual
	case o == opAnd:
		o = opEagerAnd
	case o == opOr:
		o = opEagerOr
	case o == opNotEqual || o == opStrictNotEqual: // a block of 3.0 has no operator for it
		return apply(opNegate, apply(opParens, apply(opStrictEqual, left, right), nil), nil)
	case operators[o].version > datalog30:
		p.needs33()
	}
	return apply(o, left, right)
}

func (p *parser) operand() *expression {
	defer p.enter()()
	var e *expression
	switch {
	case p.accept("!"):
		return apply(opNegate, p.operand(), nil)
	case p.accept("("):
		e = apply(opParens, p.infix(0), nil)
		p.expect(")")
	default:
		e = leaf(p.term())
	}
	for p.accept(".") {
		e = p.method(e)
	}
	return e
}

func methodNamed(name string) (operator, bool) {
	if strings.HasPrefix(name, externPrefix) {
		return opBinaryExtern, name != externPrefix
	}
	for o, known := range operators {
		if known.method == name && name != "" {
			return operator(o), true
		}
	}
	return opValue, false
}

func (p *parser) method(receiver *expression) *expression {
	o, known := methodNamed(p.next)
	if !known {
		p.want("contains, starts_with, ends_with, matches, intersection, union, length, type, get, any, all, try_or or extern::<name>")
		return receiver
	}
	e := apply(o, receiver, nil)
	name := p.take()
	p.expect("(")
	switch {
	case o.external():
		e.value = String(strings.TrimPrefix(name, externPrefix))
		if p.next == ")" {
			e.operator = opUnaryExtern
		}
	case o.iterates():
		if len(p.next) < 2 || p.next[0] != '$' {
			p.want("a closure, such as $x -> $x > 0")
		}
		e.value = p.scalar()
		p.expect("->")
	}
	if e.operator.binary() {
		e.right = p.infix(0)
	}
	p.expect(")")
	// A set has no start and no end, so square brackets there can only be an array.
	onArray := (o == opPrefix || o == opSuffix) && (receiver.value.asArray().kind == kindArray || e.right.value.asArray().kind == kindArray)
	if onArray || operators[o].version > datalog30 {
		p.needs33()
	}
	return e
}
