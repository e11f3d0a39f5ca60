package capability

import (
	"fmt"
	"maps"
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

// mostSignatures puts source last in a sealed chain of third parties' blocks, with P-256.
func mostSignatures(source string) string {
	text := minted("user(1)")
	for range MaxDepth - 1 {
		text = appendThirdParty(text, auditor, "user(1)")
	}
	return must(Attenuate(appendThirdParty(text, auditor, source), Grant{Seal: true}))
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
	array := "[" + numbered("%d", ",", 200) + "]"
	entries := "{" + numbered("%d: 0", ",", 150) + "}"
	nested := strings.Repeat("[", 28) + strings.Repeat("]", 28)
	nests := "[" + strings.Repeat(nested+",", 12) + "1]"
	mapSet := "{" + numbered(`{1: [[[%d]]]}`, ",", 60) + "}"
	maps.Copy(tokens, map[string]string{
		"closures":       "check if " + numbered("[1, 2].any($x%d -> ", "", 29) + "false" + strings.Repeat(")", 29),
		"all over a map": join + entries + ".all($e -> $e.get(1) == 0) && false",
		"lazy":           join + strings.Repeat("false || ", 60) + "false",
		"try_or":         join + "(1 / 0)" + strings.Repeat(".try_or(1).length()", 28) + ".try_or(false)",
		"caught limit":   "check if (" + numbered("[1, 2].any($x%d -> ", "", 25) + "false" + strings.Repeat(")", 26) + ".try_or(true)",
		"type":           join + "$a" + strings.Repeat(".type()", 120) + " == 1",
		"bitwise":        join + strings.Repeat("$a & 3 | $b ^ ", 20) + "1 < 0",
		"array contains": join + array + ".contains(null)",
		"array suffix":   join + "!" + array + ".ends_with(" + array + ")",
		"nested arrays":  join + nests + ".get(0) == null || " + nests + " != " + nests,
		"nested facts":   "v(" + nests + ");" + join + "v($v), v($v), v($v), null == 1",
		"map get":        join + "{1: {1: 1}}.get(1).get($a) == 2 || " + entries + ".get($a) == 1",
		"sets of maps":   "v(" + mapSet + ");" + join + "v($v), $v.union($v) == null",
		"check all":      facts + "check all n($a), n($b), n($c), $a >= 0",
		"reject if":      facts + "reject if n($a), n($b), n($c), $a < 0",
		"trusting":       facts + "m($a, $b) <- n($a), n($b) trusting previous, " + numbered("ed25519/%064d", ",", maxKeys),
	})
	for name, source := range tokens {
		tokens[name] = deepest(source)
	}
	tokens["third parties"] = mostSignatures(join + strings.Repeat("$a * 3 / 2 + ", 20) + "1 < 0 trusting " + auditor.public.String())
	return tokens
}

// BenchmarkWorstCase times an uncached token: signatures, decoding and a denial.
func BenchmarkWorstCase(b *testing.B) {
	tokens := costlyTokens()
	patterns := strings.Repeat(`check if !"".matches("(?i)[`+strings.Repeat(`\\W\\S\\D`, 40)+`]");`, 15)
	tokens["compile"] = deepest(patterns + "check if false")
	tokens["compile and arithmetic"] = deepest(patterns + numbered("n(%d);", "", 60) +
		"check if n($a), n($b), n($c), " + strings.Repeat("$a * 3 / 2 + ", 20) + "1 < 0")
	tokens["signatures, compile and sets"] = mostSignatures(patterns + numbered("n(%d);", "", 60) +
		"check if n($a), n($b), n($c), {1}" + strings.Repeat(".union({2})", 40) + ".length() == 0")
	tokens["signatures, compile and type"] = mostSignatures(patterns + numbered("n(%d);", "", 60) +
		"check if n($a), n($b), n($c), $a" + strings.Repeat(".type()", 120) + " == 1")
	tokens["signatures, compile and try_or"] = mostSignatures(patterns + numbered("n(%d);", "", 60) +
		"check if n($a), n($b), n($c), (1 / 0)" + strings.Repeat(".try_or(1).length()", 28) + ".try_or(false)")
	tokens["signatures, compile and regex"] = mostSignatures(patterns[:len(patterns)/15*6] + numbered("n(%d);", "", 60) +
		`check if n($a), n($b), n($c), "` + strings.Repeat("é", 150) + `".matches("(?i)(\\W*\\B){40}[bc]")`)
	for name, ranges := range map[string]string{
		"signatures, folding and type":      strings.Repeat(`check if !"".matches("(?i)[`+strings.Repeat("A-~", 82)+`]");`, 15),
		"signatures, high folding and type": `check if !"".matches("(?i)[` + strings.Repeat(`A-\\777`, 41) + `]");` + patterns[:len(patterns)/15*4],
	} {
		tokens[name] = mostSignatures(ranges + numbered("n(%d);", "", 60) + "check if n($a), n($b), n($c), $a" + strings.Repeat(".type()", 120) + " == 1")
	}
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
