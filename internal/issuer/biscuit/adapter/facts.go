package adapter

import (
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"unicode/utf8"

	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
)

const (
	maxFacts = 32
	maxArgs  = 8
	maxText  = 1024
)

var (
	nameShape = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9_:]{0,63}$`)

	errShape = errors.New(`the adapter's result is not UTF-8 JSON like [{"fact":"total","args":["120"]}], with strings for arguments`)
)

// parseFacts reads a result. Its errors quote none of it, as it may hold the body.
func parseFacts(result []byte) ([]capability.Fact, error) {
	var stated []struct {
		Fact string    `json:"fact"`
		Args []*string `json:"args"`
	}
	if !utf8.Valid(result) || json.Unmarshal(result, &stated) != nil || stated == nil {
		return nil, errShape
	}
	if len(stated) > maxFacts {
		return nil, fmt.Errorf("the adapter stated more than %d facts", maxFacts)
	}
	facts := make([]capability.Fact, len(stated))
	for i, f := range stated {
		switch {
		case f.Args == nil || slices.Contains(f.Args, nil):
			return nil, errShape
		case !nameShape.MatchString(f.Fact):
			return nil, errors.New("the adapter stated a fact whose name is not a letter and up to 63 letters, digits, underscores and colons")
		case capability.Reserved(f.Fact):
			return nil, fmt.Errorf("the adapter stated the reserved fact %s", f.Fact)
		case len(f.Args) > maxArgs:
			return nil, fmt.Errorf("the adapter stated a fact with more than %d arguments", maxArgs)
		}
		facts[i].Name = f.Fact
		for _, text := range f.Args {
			if len(*text) > maxText {
				return nil, fmt.Errorf("the adapter stated an argument longer than %d bytes", maxText)
			}
			facts[i].Terms = append(facts[i].Terms, termOf(*text))
		}
	}
	return facts, nil
}

func termOf(text string) capability.Term {
	if n, err := strconv.ParseInt(text, 10, 64); err == nil {
		return capability.Integer(n)
	}
	return capability.String(text)
}
