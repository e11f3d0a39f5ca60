package capability

import (
	"fmt"
	"slices"
	"strings"
)

// maxKeys bounds the keys in one `trusting`, and in a table of a token.
const maxKeys = 32

// A scope is what a query says after `trusting`.
type scope struct {
	authority, previous bool
	keys                []publicKey
}

func (s *scope) addKey(key publicKey) error {
	switch {
	case slices.Contains(s.keys, key):
	case len(s.keys) == maxKeys:
		return fmt.Errorf("`trusting` names more than %d keys", maxKeys)
	default:
		s.keys = append(s.keys, key)
	}
	return nil
}

func (s *scope) String() string {
	var names []string
	if s.authority {
		names = append(names, "authority")
	}
	if s.previous {
		names = append(names, "previous")
	}
	return "trusting " + strings.Join(append(names, mapSlice(s.keys, publicKey.String)...), ", ")
}

// origins is a set of those who state facts: a bit for each block, by its index,
// and one for the gateway. A query sees a fact if it trusts all its origins.
//
// The upper byte marks a fact as private to one of them. A fact with a [Reserved]
// name is so marked if an appended block had a part in it. No `trusting` can
// then make it pass for the gateway's or the issuer's.
type origins uint16

const (
	fromAuthority origins = 1
	fromGateway   origins = 1 << (MaxDepth + 1)
	fromAppended          = fromGateway - 1 - fromAuthority

	privateShift         = 8
	publicMask   origins = 1<<privateShift - 1
)

// originOf returns the origins of a fact that author states, or derives from
// facts that have the given ones.
func originOf(name string, author, sources origins) origins {
	o := author | sources&publicMask
	if o&fromAppended != 0 && Reserved(name) {
		o |= author << privateShift
	}
	return o
}

// trusts returns the origins whose facts q sees in a token of these blocks.
func (q *query) trusts(blocks []block) origins {
	trusted := q.author | fromGateway | (q.author&fromAppended)<<privateShift
	if q.scope == nil {
		return trusted | fromAuthority
	}
	if q.scope.authority {
		trusted |= fromAuthority
	}
	if q.scope.previous && q.author != fromGateway {
		trusted |= q.author - 1
	}
	for i := range blocks {
		if slices.Contains(q.scope.keys, blocks[i].externalKey) {
			trusted |= 1 << i
		}
	}
	return trusted
}
