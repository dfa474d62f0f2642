package servlet;

import common.Cell;
import jakarta.servlet.http.HttpServlet;
import jakarta.servlet.http.HttpServletRequest;
import jakarta.servlet.http.HttpServletResponse;

/** A program with no main, whose threads come from its container. */
final class Servlet extends HttpServlet {
    private static final long serialVersionUID = 1;
    private static final Cell HITS = new Cell();

    @Override
    public void init() {
        HITS.set(HITS.get() + 1);
    }

    @Override
    protected /*fix synchronized */ void doGet(HttpServletRequest request, HttpServletResponse response) {
        HITS.set(HITS.get() + 1); // bug: Cell_1
    }
}
