package capability

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"strconv"
	"strings"
)

// A generator writes random Datalog 3.3 by expanding the <names> of a grammar.
//
// The specification leaves open in which order facts and the members of sets and
// maps are tried. So nothing here fails for only some of those: $n and the
// parameters over strings and maps are used only where no error can arise.
type generator struct {
	*rand.Rand
	parameters int
}

// grammar lists the choices for each name. The first one does not recurse.
var grammar = map[string][]string{
	"digit":  {"1", "0", "2", "3"},
	"name":   {"p", "q", "r"},
	"text":   {`"a"`, `"ab"`, `""`, `"é"`, `"read"`, `"b\"c"`},
	"date":   {"2020-01-01T00:00:00Z", "2030-06-01T12:00:00+02:00"},
	"bytes":  {"hex:00", "hex:00ff"},
	"order":  {"<", ">", "<=", ">=", "==", "!=", "===", "!=="},
	"equals": {"==", "!=", "===", "!=="},
	"each":   {"any", "all"},
	"key":    {"<digit>", "<text>", "-1"},

	"scalar":  {"<digit>", "<text>", "(<date>)", "<bytes>", "true", "null"},
	"value":   {"<digit>", "<text>", "<date>", "<bytes>", "false", "null", "<numbers>", "<items>", "<entries>"},
	"numbers": {"{<digit>, <digit>}", "{,}", "{1, 2, 3}"},
	"items":   {"[<digit>, <digit>]", "[]", "[<digit>]", "[<value>, <value>]"},
	"entries": {"{<key>: <digit>}", "{<key>: <value>, <key>: <value>}"},

	"int": {
		"<digit>", "<digit>", "-2", "9223372036854775807", "(<int> + <int>)", "<int> - <int>", "<int> * <int>", "<int> / <int>",
		"<int> & <int>", "<int> | <int>", "<int> ^ <int>", "<sized>.length()", "[1, 2].get(<digit>)", "(<int>).try_or(<digit>)",
	},
	"string": {"<text>", "<text>", "(<string> + <string>)", "<any>.type()"},
	"set":    {"<numbers>", "<numbers>", `{"a", <text>}`, "{hex:01, <bytes>}", "<set>.union(<set>)", "<set>.intersection(<set>)"},
	"sized":  {"<text>", "<bytes>", "<set>", "<items>", "<entries>", "{}"},
	"any":    {"<scalar>", "<scalar>", "<sized>", "(<int>)", "(<bool>)", "<items>.get(<digit>)", "<entries>.get(<key>)"},
	"bool": {
		"true", "false", "!(<bool>)", "(<bool>)", "<bool> && <bool>", "<bool> || <bool>", "<bool> || <bool>", "(<bool>).try_or(<bool>)",
		"<int> <order> <int>", "<date> <order> <date>", "<string> <equals> <string>", "<set> <equals> <set>",
		"<items> <equals> <items>", "<entries> <equals> <entries>", "<any> == <any>", "<any> != <any>",
		"<string>.starts_with(<string>)", "<string>.ends_with(<string>)", "<string>.contains(<string>)", `<string>.matches("^a+b?$")`,
		"<items>.starts_with(<items>)", "<items>.ends_with(<items>)", "<items>.contains(<any>)", "<entries>.contains(<any>)",
		"<set>.contains(<scalar>)", "<set>.contains(<set>)",
		"<numbers>.<each>($# -> $# <order> <int>)", "<items>.<each>($# -> $# != <any> && <bool>)",
		"<set>.<each>($# -> $# != <scalar>)", "<entries>.<each>($# -> $#.get(<digit>) == <scalar>)",
		"(<wild>).try_or(true)", "(<wild>).try_or(false)", "<wild>",
	},
	"wild": {
		"<any>", "<any> <order> <any>", "(<any> + <any>) == <any>", "(<any> & <any>) == 0", "<any>.contains(<any>)", "<any>.get(<any>) == null",
		"<any>.starts_with(<any>)", "<any>.union(<any>) != null", "<any>.length() == 1", "!<any>", "(<any> && <any>) == <any>",
		"(<any> || <any>) != <any>", "<any>.<each>($# -> <any>)",
	},

	"fact": {"<name>(<digit>)", "<name>(<digit>)", "pair(<digit>, <digit>)", "v(<value>)"},
	"rule": {
		"<name>($n) <- <name>($n)<trusting>", "<name>($n) <- pair($n, $m), <name>($m)<trusting>",
		"pair($n, <digit>) <- <name>($n), $n <order> <digit><trusting>", "v(<value>) <- <bool>",
	},
	"query": {
		"<bool>", "<bool>", "<bool>", "<name>($n)<trusting>", "<name>(<digit>)<trusting>", "<name>($n), $n <order> <digit><trusting>",
		"<name>($n), <numbers>.any($# -> $# <order> $n)<trusting>", "v($n), $n != <value><trusting>", "v(<value>)<trusting>",
	},
	"check":    {"check if <query>", "check if <query> or <query>", "check all <query>", "check all <query> or <query>", "reject if <query>"},
	"trusting": {"", "", " trusting <origin>", " trusting <origin>, <origin>"},
	"origin":   {"authority", "previous", partner.public.String(), auditor.public.String()},

	"facts":      {"<fact>; <fact>;", "<fact>; <fact>; <fact>; <rule>;"},
	"block":      {"<facts>", "<facts> <check>;"},
	"policies":   {"allow if true;", "allow if <query>;", "deny if <query>; allow if true;", "allow if <query> or <query>; deny if true;"},
	"authorizer": {"<policies>", "<facts> <policies>", "<check>; <policies>"},
}

var grammarName = regexp.MustCompile(`<[a-z]+>`)

// expand also gives each closure's parameter, $#, a name of its own.
func (g *generator) expand(text string, depth int) string {
	const deepest = 8
	g.parameters++
	text = strings.ReplaceAll(text, "$#", "$x"+strconv.Itoa(g.parameters))
	return grammarName.ReplaceAllStringFunc(text, func(name string) string {
		choices := grammar[strings.Trim(name, "<>")]
		if depth >= deepest && strings.Contains(fmt.Sprint(choices), "<") {
			choices = choices[:1]
		}
		return g.expand(choices[g.IntN(len(choices))], depth+1)
	})
}

func (g *generator) datalog(name string) string { return "// datalog 3.3\n" + g.expand(name, 0) }
