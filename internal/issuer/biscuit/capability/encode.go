package capability

import "slices"

// An encoder writes one block, and adds what that needs to the tables.
type encoder struct{ tables }

// encode returns b as the block that follows those that defined the tables. It
// has the lowest version that its contents allow.
func encode(b *block, known tables) []byte {
	e := &encoder{tables{slices.Clip(known.symbols), slices.Clip(known.keys)}}
	statements := slices.Concat(
		repeatedField(blockFacts, b.facts, func(f Fact) []byte { return dataField(onlyField, e.predicate(f)) }),
		repeatedField(blockRules, b.rules, e.rule),
		repeatedField(blockChecks, b.checks, e.check),
	)
	var context []byte
	if b.context != "" {
		context = dataField(blockContext, []byte(b.context))
	}
	return slices.Concat(
		repeatedField(blockSymbols, e.symbols[len(known.symbols):], func(s string) []byte { return []byte(s) }),
		context,
		numberField(blockVersion, b.version()),
		statements,
		repeatedField(blockKeys, e.keys[len(known.keys):], publicKey.encode),
	)
}

// intern returns the index of item in the table, to which it is added if need be.
func intern[T comparable](table *[]T, item T) uint64 {
	i := slices.Index(*table, item)
	if i < 0 {
		i = len(*table)
		*table = append(*table, item)
	}
	return uint64(i)
}

func (e *encoder) symbol(s string) uint64 {
	if i := slices.Index(defaultSymbols, s); i >= 0 {
		return uint64(i)
	}
	return firstSymbol + intern(&e.symbols, s)
}

func (e *encoder) check(c check) []byte {
	raw := repeatedField(checkQueries, c.queries, func(q query) []byte {
		q.head = Fact{Name: "query"}
		return e.rule(q)
	})
	if c.kind != checkIf { // a reader of Datalog 3.0 does not know the field
		raw = append(raw, numberField(checkType, uint64(c.kind))...)
	}
	return raw
}

func (e *encoder) rule(q query) []byte {
	expression := func(x *expression) []byte { return repeatedField(onlyField, e.operations(x), slices.Clone) }
	return slices.Concat(
		dataField(ruleHead, e.predicate(q.head)),
		repeatedField(ruleBody, q.body, e.predicate),
		repeatedField(ruleExpressions, q.expressions, expression),
		e.scope(q.scope),
	)
}

func (e *encoder) scope(s *scope) (raw []byte) {
	if s == nil {
		return nil
	}
	if s.authority {
		raw = dataField(ruleScopes, numberField(scopeType, scopeAuthority))
	}
	if s.previous {
		raw = append(raw, dataField(ruleScopes, numberField(scopeType, scopePrevious))...)
	}
	key := func(k publicKey) []byte { return numberField(scopeKey, intern(&e.keys, k)) }
	return append(raw, repeatedField(ruleScopes, s.keys, key)...)
}

func (e *encoder) predicate(f Fact) []byte {
	return slices.Concat(numberField(predicateName, e.symbol(f.Name)), repeatedField(predicateTerms, f.Terms, e.term))
}

func (e *encoder) term(t Term) []byte {
	switch t.kind {
	case kindVariable:
		return numberField(termVariable, e.symbol(t.s))
	case kindInteger:
		return numberField(termInteger, uint64(t.n))
	case kindString:
		return numberField(termString, e.symbol(t.s))
	case kindDate:
		return numberField(termDate, uint64(t.n))
	case kindBytes:
		return dataField(termBytes, []byte(t.s))
	case kindBool:
		return numberField(termBool, uint64(t.n))
	case kindNull:
		return dataField(termNull)
	case kindSet:
		return dataField(termSet, repeatedField(onlyField, t.c.items, e.term))
	case kindArray:
		return dataField(termArray, repeatedField(onlyField, t.c.items, e.term))
	case kindMap:
		return dataField(termMap, repeatedField(onlyField, t.c.items, e.entry))
	default:
		return nil
	}
}

func (e *encoder) entry(entry Term) []byte {
	key := numberField(mapKeyInteger, uint64(entry.key().n))
	if s, ok := entry.key().AsString(); ok {
		key = numberField(mapKeyString, e.symbol(s))
	}
	return slices.Concat(dataField(entryKey, key), dataField(entryValue, e.term(entry.value())))
}
