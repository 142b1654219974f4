// Package layout holds the shape of the source: who imports whom, plain statements, and the manual's links.
package layout

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const (
	root   = "../../../"
	module = "github.com/nicwarden/nicwarden/"
)

// layers is lowest first. A package belongs to the longest folder that holds it,
// and imports only from that folder and from lower layers.
var layers = [][]string{
	{"internal/base"},
	{"nic", "ereports"},
	{"internal/diagnosis", "internal/packets"},
	{"watchdog", "state", "fma", "tap", "nic/internal"},
	{"supervisor", "nic/kernel", "nic/sim"},
	{"nic/driver"},
	{"internal/daemon"},
	{"internal/bundle"},
	{"cmd"},
	{"internal/testrig"},
}

func place(pkg string) (folder string, layer int) {
	for i, folders := range layers {
		for _, f := range folders {
			if strings.HasPrefix(pkg+"/", f+"/") && len(f) > len(folder) {
				folder, layer = f, i
			}
		}
	}
	return folder, layer
}

func eachFile(t *testing.T, visit func(name string, file *ast.File, at func(ast.Node) token.Position)) {
	files, seen := token.NewFileSet(), 0
	err := filepath.WalkDir(root, func(name string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(name, ".go") {
			return err
		}
		file, err := parser.ParseFile(files, name, nil, parser.SkipObjectResolution)
		if err == nil {
			seen++
			visit(strings.TrimPrefix(name, root), file, func(n ast.Node) token.Position { return files.Position(n.Pos()) })
		}
		return err
	})
	if err != nil || seen == 0 {
		t.Fatalf("read %d files: %v", seen, err)
	}
}

func TestImportsPointDown(t *testing.T) {
	eachFile(t, func(name string, file *ast.File, at func(ast.Node) token.Position) {
		own, layer := place(path.Dir(name))
		if own == "" {
			t.Errorf("%s is in no layer", name)
		}
		if strings.HasSuffix(name, "_test.go") {
			return
		}
		for _, spec := range file.Imports {
			pkg, ours := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), module)
			folder, other := place(pkg)
			// The daemon's wiring imports its parts, and none of them imports it.
			if ours && (folder != own && other >= layer || pkg == "internal/daemon" && folder == own) {
				t.Errorf("%s: %s may not import %s", at(spec), path.Dir(name), pkg)
			}
		}
	})
}

// changesState passes a declaration, and the assignment of an error that is then tested.
func changesState(init ast.Stmt) bool {
	assign, ok := init.(*ast.AssignStmt)
	if !ok {
		return init != nil
	}
	return assign.Tok != token.DEFINE && !slices.ContainsFunc(assign.Lhs, func(e ast.Expr) bool {
		id, ok := e.(*ast.Ident)
		return ok && id.Name == "err"
	})
}

func TestAChangeHasALineOfItsOwn(t *testing.T) {
	eachFile(t, func(_ string, file *ast.File, at func(ast.Node) token.Position) {
		for n := range ast.Preorder(file) {
			if s, ok := n.(*ast.IfStmt); ok && changesState(s.Init) {
				t.Errorf("%s: move the statement out of the if", at(s))
			}
		}
	})
}
