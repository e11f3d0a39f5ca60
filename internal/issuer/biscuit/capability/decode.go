package capability

import (
	"math"
	"unicode/utf8"

	"github.com/biscuit-auth/biscuit-go/v2/datalog"
	"github.com/biscuit-auth/biscuit-go/v2/pb"
	"google.golang.org/protobuf/proto"
)

const (
	blockVersion = 3    // Datalog 3.0
	firstSymbol  = 1024 // the index of a token's first symbol of its own

	// maxExpanded bounds a token's text with every symbol written out, since a
	// few bytes can refer to a long string.
	maxExpanded = 64 << 10
)

// A decoder screens and reads the blocks of one token, in order. It keeps the
// first fault and goes on with zero values.
type decoder struct {
	compiler
	symbols  []string
	seen     map[string]bool
	expanded int
	terms    int
	err      error
}

func newDecoder() *decoder {
	return &decoder{compiler: compiler{patterns: tokenPatterns}, seen: map[string]bool{}}
}

func (d *decoder) fail(err error) {
	if d.err == nil {
		d.err = err
	}
}

// known refuses fields of a later format, whose meaning would be lost: without
// its kind, a `reject if` reads as `check if`.
func (d *decoder) known(m proto.Message) {
	if hasUnknown(m) {
		d.fail(ErrNewerDatalog)
	}
}

func (d *decoder) block(raw []byte) (block, error) {
	var b block
	m := new(pb.Block)
	err := unmarshal(raw, m)
	switch {
	case m.GetVersion() > blockVersion:
		return b, ErrNewerDatalog
	case err != nil:
		return b, malformed("a block of the token cannot be read")
	case m.GetVersion() < blockVersion:
		return b, malformed("the token has a format older than Biscuit 3.0")
	}
	d.known(m)
	for _, s := range m.Symbols {
		if _, standard := defaultSymbols[s]; standard || d.seen[s] || !utf8.ValidString(s) {
			return b, malformed("a symbol of the token is repeated or is not UTF-8")
		}
		d.seen[s] = true
	}
	d.symbols = append(d.symbols, m.Symbols...)
	for _, f := range m.FactsV2 {
		d.known(f)
		fact := d.predicate(f.Predicate)
		if fact.hasVariable() {
			d.fail(malformed("a fact of the token has a variable"))
		}
		b.facts = append(b.facts, fact)
	}
	for _, r := range m.RulesV2 {
		b.rules = append(b.rules, d.rule(r, true))
	}
	for _, c := range m.ChecksV2 {
		d.known(c)
		queries := make(check, len(c.Queries))
		for i, q := range c.Queries {
			queries[i] = d.rule(q, false)
		}
		b.checks = append(b.checks, queries)
	}
	return b, d.err
}

func (f Fact) hasVariable() bool {
	for _, t := range f.Terms {
		if t.kind == kindVariable {
			return true
		}
	}
	return false
}

func (d *decoder) rule(m *pb.RuleV2, keepHead bool) query {
	d.known(m)
	var q query
	if head := d.predicate(m.Head); keepHead {
		q.head = head
	}
	for _, p := range m.Body {
		q.body = append(q.body, d.predicate(p))
	}
	for _, e := range m.Expressions {
		d.known(e)
		ops := make(expression, len(e.Ops))
		for i, o := range e.Ops {
			ops[i] = d.op(o)
		}
		q.expressions = append(q.expressions, ops)
	}
	if d.err == nil {
		if err := d.query(&q); err != nil {
			d.fail(malformed("%v", err))
		}
	}
	return q
}

func (d *decoder) op(m *pb.Op) op {
	d.known(m)
	d.terms++
	switch c := m.Content.(type) {
	case *pb.Op_Value:
		return op{value: d.term(c.Value)}
	case *pb.Op_Unary:
		d.known(c.Unary)
		if kind := c.Unary.GetKind(); pb.OpUnary_Kind_name[int32(kind)] != "" && c.Unary.Kind != nil {
			return op{arity: 1, unary: kind}
		}
	case *pb.Op_Binary:
		d.known(c.Binary)
		if kind := c.Binary.GetKind(); pb.OpBinary_Kind_name[int32(kind)] != "" && c.Binary.Kind != nil {
			return op{arity: 2, binary: kind}
		}
	}
	d.fail(ErrNewerDatalog)
	return op{}
}

func (d *decoder) predicate(m *pb.PredicateV2) Fact {
	d.known(m)
	d.terms++
	return Fact{Name: d.symbol(m.GetName()), Terms: d.termList(m.GetTerms())}
}

func (d *decoder) termList(list []*pb.TermV2) []Term {
	terms := make([]Term, len(list))
	for i, t := range list {
		terms[i] = d.term(t)
	}
	return terms
}

func (d *decoder) term(m *pb.TermV2) Term {
	d.known(m)
	d.terms++
	switch c := m.GetContent().(type) {
	case *pb.TermV2_Variable:
		return Term{kind: kindVariable, s: d.symbol(uint64(c.Variable))}
	case *pb.TermV2_Integer:
		return Integer(c.Integer)
	case *pb.TermV2_String_:
		return String(d.symbol(c.String_))
	case *pb.TermV2_Date:
		return Term{kind: kindDate, n: int64(min(c.Date, math.MaxInt64))}
	case *pb.TermV2_Bytes:
		return Term{kind: kindBytes, s: string(c.Bytes)}
	case *pb.TermV2_Bool:
		return boolean(c.Bool)
	case *pb.TermV2_Set:
		d.known(c.Set)
		set, err := literalSet(d.termList(c.Set.GetSet()))
		if err != nil {
			d.fail(malformed("%v", err))
		}
		return set
	}
	d.fail(malformed("a term of the token has no value"))
	return Term{}
}

func (d *decoder) symbol(index uint64) string {
	var s string
	switch {
	case index < uint64(len(datalog.DEFAULT_SYMBOLS)):
		s = datalog.DEFAULT_SYMBOLS[index]
	case index >= firstSymbol && index-firstSymbol < uint64(len(d.symbols)):
		s = d.symbols[index-firstSymbol]
	default:
		d.fail(malformed("the token uses a symbol that it does not define"))
	}
	if d.expanded += len(s); d.expanded > maxExpanded {
		d.fail(malformed("the token's Datalog is longer than %d bytes", maxExpanded))
		return ""
	}
	return s
}
