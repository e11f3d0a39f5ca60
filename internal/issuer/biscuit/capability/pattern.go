package capability

import (
	"errors"
	"fmt"
	"regexp"
	"regexp/syntax"
)

const (
	maxPatternText = 256

	// Budgets for all regular expressions, in instructions.
	tokenPatterns  = 512
	policyPatterns = 8192
	patternSetup   = 32 // charged for each expression, which bounds their number
	highRange      = 8  // and for each range that ends above ASCII, whose case is slow to fold
)

type pattern struct {
	*regexp.Regexp
	size int
}

// wideClass finds what makes a short pattern slow to compile: folding the case
// of one wide range takes milliseconds.
var wideClass = regexp.MustCompile(`[^\x00-\x7f]|\\[pP]|\\x\{`)

// highEnd finds the ranges that end in an escape above ASCII, and foldsCase the flag i.
var (
	highEnd   = regexp.MustCompile(`-\\(x[89a-fA-F]|[2-7][0-7]{2})`)
	foldsCase = regexp.MustCompile(`\(\?[msU]*i`)
)

func (c *compiler) pattern(argument *expression) (*pattern, error) {
	t := argument.value
	switch {
	case argument.operator != opValue || t.kind != kindString:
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
	if foldsCase.MatchString(t.s) {
		c.patterns -= highRange * len(highEnd.FindAllStringIndex(t.s, -1))
	}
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
