package capability

import (
	"encoding/hex"
	"slices"
	"strconv"
	"strings"
	"time"
)

// list reads one item or more, with commas between, and the closing word.
func (p *parser) list(item func() Term, closing string) []Term {
	defer p.enter()()
	var items []Term
	for more := true; more; more = p.accept(",") {
		items = append(items, item())
	}
	p.expect(closing)
	return items
}

// brackets reads what follows "[": an array, or in Datalog 3.0 a set.
func (p *parser) brackets() (Term, error) {
	if p.accept("]") {
		p.needs33()
		return literalArray(nil)
	}
	array, err := literalArray(p.list(p.term, "]"))
	if !p.datalog30 || err != nil {
		return array, err
	}
	set, err := p.set(slices.Clone(array.c.items))
	if err == nil {
		set.c.written = array.c
		p.read.bracketSets = true
	}
	return set, err
}

// braces reads what follows "{": a set or a map.
func (p *parser) braces() (Term, error) {
	switch {
	case p.accept(","):
		p.needs33()
		p.expect("}")
		return literalSet(nil)
	case p.accept("}"):
		p.needs33()
		return literalMap(nil)
	case p.atEntry():
		p.needs33()
		return literalMap(p.list(p.entry, "}"))
	}
	return p.set(p.list(p.term, "}"))
}

func (p *parser) set(members []Term) (Term, error) {
	if members[0].kind == kindBytes {
		p.needs33()
	}
	return literalSet(members)
}

// atEntry reports whether a key and a colon come next.
func (p *parser) atEntry() bool {
	ahead := p.scanner
	ahead.accept("-")
	return ahead.second() == ":"
}

func (p *parser) entry() Term {
	key := p.term()
	p.expect(":")
	return newEntry(key, p.term())
}

// Other escapes stay as written, for regular expressions.
var unescape = strings.NewReplacer(`\"`, `"`, `\\`, `\`, `\n`, "\n").Replace

func (p *parser) term() Term {
	var t Term
	var err error
	switch {
	case p.accept("["):
		t, err = p.brackets()
	case p.accept("{"):
		t, err = p.braces()
	default:
		t = p.scalar()
	}
	p.fail(err)
	return t
}

func (p *parser) scalar() Term {
	var t Term
	switch w := p.next; {
	case w == "null":
		p.needs33()
		t = null
	case w == "true" || w == "false":
		t = boolean(w == "true")
	case len(w) > 1 && w[0] == '"':
		t = String(unescape(w[1 : len(w)-1]))
	case len(w) > 1 && w[0] == '$':
		t = variable(w[1:])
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
