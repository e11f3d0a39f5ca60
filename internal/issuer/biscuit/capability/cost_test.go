package capability

import (
	"fmt"
	"strings"
	"testing"
)

func numbered(format, separator string, n int) string {
	parts := make([]string, n)
	for i := range parts {
		parts[i] = fmt.Sprintf(format, i)
	}
	return strings.Join(parts, separator)
}

// deepest puts source in the last block of the longest chain.
func deepest(source string) string {
	return minted("user(1)", "user(1)", "user(1)", "user(1)", "user(1)", source)
}

// costlyTokens each spend every step on one kind of work.
func costlyTokens() map[string]string {
	facts := numbered("n(%d)", ";", 60) + ";"
	join := facts + "check if n($a), n($b), n($c), "
	long := `"` + strings.Repeat("a", 2000) + `"`
	set := "{" + numbered("%d", ",", 300) + "}"
	tokens := map[string]string{
		"join":       join + "n($d), n($e), false",
		"rule":       facts + "m($a, $b, $c) <- n($a), n($b), n($c); check if false",
		"arithmetic": join + strings.Repeat("$a * 3 / 2 + ", 20) + "1 < 0",
		"concat":     join + long + " + " + long + ` == ""`,
		"contains":   join + long + `.contains("` + strings.Repeat("a", 70) + `b")`,
		"union":      join + set + ".union(" + set + ").length() == 0",
		"small sets": join + "{1}" + strings.Repeat(".union({2})", 40) + ".length() == 0",
		"regex":      join + `"` + strings.Repeat("a", 300) + `".matches("(a?){100}[bc]")`,
		"regex wide": join + `"` + strings.Repeat("é", 150) + `".matches("(?i)(\\W*\\B){60}[bc]")`,
		"regex tiny": join + `"".matches("(a*)*b")`,
	}
	for name, source := range tokens {
		tokens[name] = deepest(source)
	}
	return tokens
}

// BenchmarkWorstCase times an uncached token: signatures, decoding and a denial.
func BenchmarkWorstCase(b *testing.B) {
	tokens := costlyTokens()
	patterns := strings.Repeat(`check if !"".matches("(?i)[`+strings.Repeat(`\\W\\S\\D`, 40)+`]");`, 15)
	tokens["compile"] = deepest(patterns + "check if false")
	tokens["compile and arithmetic"] = deepest(patterns + numbered("n(%d);", "", 60) +
		"check if n($a), n($b), n($c), " + strings.Repeat("$a * 3 / 2 + ", 20) + "1 < 0")
	tokens["one pass"] = deepest(`check if "".matches("^(?i)` + numbered(`(?:%d\\W)?`, "", 20) + `a{0,150}b$")`)
	tokens["quote"] = deepest("check if user(2), " + strings.Repeat(`"`+strings.Repeat("\x01", 1000)+`" + `, 60) + `"" == ""`)
	for name, text := range tokens {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if must(Verify(text, root)).Authorize(new(Steps), nil, search) == nil {
					b.Fatal("allowed")
				}
			}
		})
	}
}

func BenchmarkCachedToken(b *testing.B) {
	token := must(Verify(minted(`entitlement("pro")`, `check if operation("GET", "/search")`), root))
	policy := must(ParsePolicy(`deny if operation("DELETE", $p)`, `allow if entitlement("pro")`))
	for b.Loop() {
		if err := token.Authorize(new(Steps), policy, search); err != nil {
			b.Fatal(err)
		}
	}
}
