package llm

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// An ItemKind is a kind of thing in a request that the vault may not know.
type ItemKind string

// The kinds of item.
const (
	Beta    ItemKind = "beta"    // a value of anthropic-beta
	Field   ItemKind = "field"   // a field, named with its parent if it has one, as in reasoning.mode
	Tool    ItemKind = "tool"    // a type of tool
	Content ItemKind = "content" // a type of content block or input item
)

// An Item is something in a request that a rule can name.
type Item struct {
	Kind ItemKind `json:"kind"`
	Name string   `json:"name"`
}

func (i Item) String() string { return string(i.Kind) + " " + i.Name }

var (
	itemName   = regexp.MustCompile(`^[A-Za-z0-9][\w.-]{0,99}$`)
	dateSuffix = regexp.MustCompile(`[-_]\d{4}[-_]?\d\d[-_]?\d\d$`)
)

// family returns the name of a beta or a tool without its date.
func family(name string) string {
	if name == "" || name[len(name)-1] > '9' { // spares the usual tools a search
		return name
	}
	return dateSuffix.ReplaceAllString(name, "")
}

// Undated returns the item that covers all dates of a beta or a tool.
func (i Item) Undated() Item {
	if i.Kind == Beta || i.Kind == Tool {
		i.Name = family(i.Name)
	}
	return i
}

// Check says why no rule can name the item.
func (i Item) Check() error {
	if !slices.Contains([]ItemKind{Beta, Field, Tool, Content}, i.Kind) {
		return errors.New("the kind is beta, field, tool or content")
	}
	if !itemName.MatchString(i.Name) {
		return errors.New("a name has up to 100 letters, digits, dots, hyphens and underscores, as the refusal spells it")
	}
	return nil
}

// RunByProvider reports whether the item is a tool that the vault knows a provider to run.
func (i Item) RunByProvider() bool {
	name := family(i.Name)
	_, bounded := boundedTools[name]
	return i.Kind == Tool && (bounded || slices.Contains(unboundedTools, name))
}

// An Action is what a rule does with its item.
type Action string

// The actions.
const (
	// Allow passes an item that the vault does not know. The operator vouches that it costs only tokens.
	Allow Action = "allow"
	// Drop takes a beta or a tool out of requests.
	Drop Action = "drop"
)

// Check says why the action cannot apply to an item.
func (a Action) Check(i Item) error {
	if err := i.Check(); err != nil {
		return err
	}
	switch {
	case a == Drop && (i.Kind == Beta || i.Kind == Tool):
		return nil
	case a != Allow:
		return errors.New("a rule allows any kind of item, or drops a beta or a tool")
	}
	var why string
	switch i.Kind {
	case Field:
		why = reasons[i.Name[strings.LastIndex(i.Name, ".")+1:]]
	case Content:
		why = contentReasons[i.Name]
	case Tool:
		if _, bounded := boundedTools[family(i.Name)]; bounded {
			why = `the provider runs it; give it a price under "tools" in the price file, or drop it`
		} else if i.RunByProvider() {
			why = whyTool + "; drop it instead"
		}
	case Beta:
	}
	if why != "" {
		return fmt.Errorf("the %s cannot be allowed: %s", i, why)
	}
	return nil
}

// Rules are the operator's decisions. One for a beta or a tool with no date in its name covers all dates.
type Rules map[Item]Action

func (r Rules) action(i Item) Action {
	if a, ok := r[i]; ok || len(r) == 0 {
		return a
	}
	return r[i.Undated()]
}

// maxNamedItems is how many items a refusal or a header names.
const maxNamedItems = 10

func appendItem(items []Item, i Item) []Item {
	if len(items) == maxNamedItems || slices.Contains(items, i) {
		return items
	}
	return append(items, i)
}

// drops reports whether the operator has the item dropped, and notes it if so.
func (q *request) drops(kind ItemKind, name string) bool {
	item := Item{kind, name}
	if q.rules.action(item) != Drop {
		return false
	}
	q.dropped = appendItem(q.dropped, item)
	return true
}

// unknown notes an item that the vault does not know, unless a rule allows it. The
// check goes on, so that one refusal can name all that a new client sends.
func (q *request) unknown(kind ItemKind, name string) error {
	item := Item{kind, name}
	if item.Check() != nil {
		return unbounded("the %s %.40q is not allowed: %s", kind, name, whyNew)
	}
	if q.rules.action(item) != Allow {
		q.unknowns = appendItem(q.unknowns, item)
	}
	return nil
}

func refuseUnknown(items []Item) error {
	var names, commands []string
	for _, i := range items {
		names = append(names, "the "+i.String())
		commands = append(commands, "`tollgate-vault rule allow "+i.String()+"`")
	}
	r := unbounded("it has %s, whose effect on the price is not known; the vendor can allow that with %s",
		strings.Join(names, " and "), strings.Join(commands, " and "))
	r.Items = items
	return r
}
