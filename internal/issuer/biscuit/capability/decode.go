package capability

import (
	"math"
	"slices"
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

// A decoder validates and reads the blocks of one token, in order. It keeps the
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

// refuseUnknown refuses fields of a later format, whose meaning would be lost: without
// its kind, a `reject if` reads as `check if`.
func (d *decoder) refuseUnknown(m proto.Message) {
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
	d.refuseUnknown(m)
	for _, s := range m.Symbols {
		if slices.Contains(datalog.DEFAULT_SYMBOLS[:], s) || d.seen[s] || !utf8.ValidString(s) {
			return b, malformed("a symbol of the token is repeated or is not UTF-8")
		}
		d.seen[s] = true
	}
	d.symbols = append(d.symbols, m.Symbols...)
	for _, f := range m.FactsV2 {
		d.refuseUnknown(f)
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
		d.refuseUnknown(c)
		b.checks = append(b.checks, mapSlice(c.Queries, func(q *pb.RuleV2) query { return d.rule(q, false) }))
	}
	return b, d.err
}

func (f Fact) hasVariable() bool {
	return slices.ContainsFunc(f.Terms, func(t Term) bool { return t.kind == kindVariable })
}

func (d *decoder) rule(m *pb.RuleV2, keepHead bool) query {
	d.refuseUnknown(m)
	var q query
	if head := d.predicate(m.Head); keepHead {
		q.head = head
	}
	q.body = mapSlice(m.Body, d.predicate)
	for _, e := range m.Expressions {
		d.refuseUnknown(e)
		q.expressions = append(q.expressions, mapSlice(e.Ops, d.op))
	}
	if d.err == nil {
		if err := d.query(&q); err != nil {
			d.fail(malformed("%v", err))
		}
	}
	return q
}

func (d *decoder) op(m *pb.Op) op {
	d.refuseUnknown(m)
	d.terms++
	switch c := m.Content.(type) {
	case *pb.Op_Value:
		return op{value: d.term(c.Value)}
	case *pb.Op_Unary:
		d.refuseUnknown(c.Unary)
		if kind := c.Unary.GetKind(); pb.OpUnary_Kind_name[int32(kind)] != "" && c.Unary.Kind != nil {
			return op{arity: 1, unary: kind}
		}
	case *pb.Op_Binary:
		d.refuseUnknown(c.Binary)
		if kind := c.Binary.GetKind(); pb.OpBinary_Kind_name[int32(kind)] != "" && c.Binary.Kind != nil {
			return op{arity: 2, binary: kind}
		}
	}
	d.fail(ErrNewerDatalog)
	return op{}
}

func (d *decoder) predicate(m *pb.PredicateV2) Fact {
	d.refuseUnknown(m)
	d.terms++
	return Fact{Name: d.symbol(m.GetName()), Terms: mapSlice(m.GetTerms(), d.term)}
}

func (d *decoder) term(m *pb.TermV2) Term {
	d.refuseUnknown(m)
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
		d.refuseUnknown(c.Set)
		set, err := literalSet(mapSlice(c.Set.GetSet(), d.term))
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
	d.expanded += len(s)
	if d.expanded > maxExpanded {
		d.fail(malformed("the token's Datalog is longer than %d bytes", maxExpanded))
		return ""
	}
	return s
}
