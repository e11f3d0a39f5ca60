package capability

import (
	"slices"

	"github.com/biscuit-auth/biscuit-go/v2/datalog"
	"github.com/biscuit-auth/biscuit-go/v2/pb"
)

type encoder struct{ symbols []string }

// encode returns b as the block that follows those that defined the symbols.
func encode(b *block, symbols []string) *pb.Block {
	e := &encoder{slices.Clip(symbols)}
	m := &pb.Block{Version: new(uint32(blockVersion))}
	for _, f := range b.facts {
		m.FactsV2 = append(m.FactsV2, &pb.FactV2{Predicate: e.predicate(f)})
	}
	m.RulesV2 = mapSlice(b.rules, e.rule)
	for _, c := range b.checks {
		queries := make([]*pb.RuleV2, len(c))
		for i, q := range c {
			q.head = Fact{Name: "query"}
			queries[i] = e.rule(q)
		}
		m.ChecksV2 = append(m.ChecksV2, &pb.CheckV2{Queries: queries})
	}
	m.Symbols = e.symbols[len(symbols):]
	return m
}

func (e *encoder) symbol(s string) uint64 {
	if i := slices.Index(datalog.DEFAULT_SYMBOLS[:], s); i >= 0 {
		return uint64(i)
	}
	i := slices.Index(e.symbols, s)
	if i < 0 {
		i, e.symbols = len(e.symbols), append(e.symbols, s)
	}
	return firstSymbol + uint64(i)
}

func (e *encoder) rule(q query) *pb.RuleV2 {
	m := &pb.RuleV2{Head: e.predicate(q.head), Body: mapSlice(q.body, e.predicate)}
	for _, ops := range q.expressions {
		m.Expressions = append(m.Expressions, &pb.ExpressionV2{Ops: mapSlice(ops, e.op)})
	}
	return m
}

func (e *encoder) op(o op) *pb.Op {
	switch o.arity {
	case 0:
		return &pb.Op{Content: &pb.Op_Value{Value: e.term(o.value)}}
	case 1:
		return &pb.Op{Content: &pb.Op_Unary{Unary: &pb.OpUnary{Kind: o.unary.Enum()}}}
	}
	return &pb.Op{Content: &pb.Op_Binary{Binary: &pb.OpBinary{Kind: o.binary.Enum()}}}
}

func (e *encoder) predicate(f Fact) *pb.PredicateV2 {
	return &pb.PredicateV2{Name: new(e.symbol(f.Name)), Terms: mapSlice(f.Terms, e.term)}
}

func (e *encoder) term(t Term) *pb.TermV2 {
	m := new(pb.TermV2)
	switch t.kind {
	case kindVariable:
		m.Content = &pb.TermV2_Variable{Variable: uint32(e.symbol(t.s))}
	case kindInteger:
		m.Content = &pb.TermV2_Integer{Integer: t.n}
	case kindString:
		m.Content = &pb.TermV2_String_{String_: e.symbol(t.s)}
	case kindDate:
		m.Content = &pb.TermV2_Date{Date: uint64(t.n)}
	case kindBytes:
		m.Content = &pb.TermV2_Bytes{Bytes: []byte(t.s)}
	case kindBool:
		m.Content = &pb.TermV2_Bool{Bool: t.n == 1}
	case kindSet:
		m.Content = &pb.TermV2_Set{Set: &pb.TermSet{Set: mapSlice(*t.set, e.term)}}
	case kindNone:
	}
	return m
}
