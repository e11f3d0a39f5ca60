// Package release_test holds what a release promises to Go programs.
package release_test

import (
	"flag"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

var update = flag.Bool("update", false, "add new declarations to api.txt")

var public = []string{"cache", "caddymodule", "caddymodule/cli", "keygen", "keygen/keygentest", "policy", "verify"}

// TestAPI compares the exported declarations with api.txt, which only ever grows.
func TestAPI(t *testing.T) {
	text, err := os.ReadFile("api.txt")
	if err != nil {
		t.Fatal(err)
	}
	released := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' || r == '\r' })
	var current []string
	for _, dir := range public {
		for _, line := range exported(t, filepath.Join("..", dir)) {
			current = append(current, dir+": "+line)
		}
	}
	for _, line := range released {
		if !slices.Contains(current, line) {
			t.Errorf("released, and now gone or changed: %s", line)
		}
	}
	for _, line := range current {
		if !slices.Contains(released, line) && !*update {
			t.Errorf("new; unexport it, or keep it for good with -update: %s", line)
		}
	}
	if *update && !t.Failed() {
		slices.Sort(current)
		if err := os.WriteFile("api.txt", []byte(strings.Join(current, "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
	}
}

// exported returns a line for each exported declaration and field in dir.
func exported(t *testing.T, dir string) (lines []string) {
	paths, _ := filepath.Glob(filepath.Join(dir, "*.go"))
	for _, path := range paths {
		if strings.HasSuffix(path, "_test.go") {
			continue
		}
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.SkipObjectResolution)
		if err != nil {
			t.Fatal(err)
		}
		ast.FileExports(file)
		ast.Inspect(file, func(node ast.Node) bool {
			switch n := node.(type) {
			case *ast.FuncDecl:
				receiver := typeList(n.Recv)
				if n.Recv == nil || ast.IsExported(strings.TrimLeft(receiver, "(*")) {
					lines = append(lines, strings.TrimSpace("func "+receiver+n.Name.Name+typeList(n.Type.Params)+" "+typeList(n.Type.Results)))
				}
			case *ast.ValueSpec:
				for _, name := range n.Names {
					lines = append(lines, "value "+name.Name)
				}
			case *ast.TypeSpec:
				lines = append(lines, typeLines(n)...)
			default:
				return true
			}
			return false
		})
	}
	return lines
}

func typeList(fields *ast.FieldList) string {
	if fields == nil {
		return ""
	}
	var list []string
	for _, field := range fields.List {
		list = append(list, slices.Repeat([]string{types.ExprString(field.Type)}, max(len(field.Names), 1))...)
	}
	return "(" + strings.Join(list, ", ") + ")"
}

// typeLines gives each field of a struct a line, since a struct may gain fields.
// An interface may not gain methods, so it has one line.
func typeLines(spec *ast.TypeSpec) []string {
	name := "type " + spec.Name.Name
	structure, ok := spec.Type.(*ast.StructType)
	if !ok {
		return []string{name + " " + types.ExprString(spec.Type)}
	}
	lines := []string{name + " struct"}
	for _, field := range structure.Fields.List {
		kind := types.ExprString(field.Type)
		if field.Tag != nil {
			kind += " " + field.Tag.Value
		}
		if len(field.Names) == 0 {
			lines = append(lines, name+" embeds "+kind)
		}
		for _, fieldName := range field.Names {
			lines = append(lines, name+"."+fieldName.Name+" "+kind)
		}
	}
	return lines
}
