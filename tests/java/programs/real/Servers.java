package real;

import demo.Scene;
import java.io.File;
import java.io.IOException;
import java.io.InputStream;
import java.net.InetSocketAddress;
import java.net.URL;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.SQLException;
import java.sql.Statement;
import java.util.List;
import java.util.concurrent.Callable;
import java.util.concurrent.atomic.AtomicLong;
import java.util.concurrent.locks.LockSupport;
import org.apache.catalina.startup.Tomcat;
import org.apache.zookeeper.CreateMode;
import org.apache.zookeeper.ZooDefs;
import org.apache.zookeeper.ZooKeeper;
import org.apache.zookeeper.server.ServerCnxnFactory;
import org.apache.zookeeper.server.ZooKeeperServer;

/**
 * Runs one of Debian's servers on loopback, with four clients of its own, until its input ends. The arguments are the
 * server's name and a folder. It prints "ready" once it has served some requests.
 */
public final class Servers {
    private static final int CLIENTS = 4;
    private static final AtomicLong SERVED = new AtomicLong();

    private Servers() { }

    /** Makes one client's next request. */
    interface Client {
        void request(int number) throws Exception;
    }

    /** Keeps a count in the session, as a shop might keep a basket. */
    public static final class Page extends jakarta.servlet.http.HttpServlet {
        private static final long serialVersionUID = 1;

        @Override
        protected void doGet(jakarta.servlet.http.HttpServletRequest request,
                jakarta.servlet.http.HttpServletResponse response) throws IOException {
            if (request.getParameter("session") != null) {
                request.getSession().setAttribute("item", request.getParameter("session"));
                request.getSession().invalidate();
            }
            request.setAttribute("shop", getServletContext().getAttribute("shop"));
            response.setContentType("text/plain");
            response.getWriter().println("hello, " + request.getHeader("Host"));
        }
    }

    /** Returns its port. */
    public static int tomcat(String folder) throws Exception {
        java.util.logging.Logger.getLogger("").setLevel(java.util.logging.Level.SEVERE);
        Tomcat tomcat = new Tomcat();
        tomcat.setBaseDir(folder);
        tomcat.setPort(0);
        tomcat.getConnector().setProperty("address", "127.0.0.1");
        org.apache.catalina.Context context = tomcat.addContext("", folder);
        Tomcat.addServlet(context, "page", new Page());
        context.addServletMapping("/*", "page");
        tomcat.start();
        return tomcat.getConnector().getLocalPort();
    }

    private static int jetty(String folder) throws Exception {
        org.eclipse.jetty.server.Server server =
                new org.eclipse.jetty.server.Server(new InetSocketAddress("127.0.0.1", 0));
        java.nio.file.Files.writeString(new File(folder, "page").toPath(), "hello");
        org.eclipse.jetty.servlet.ServletContextHandler context = new org.eclipse.jetty.servlet.ServletContextHandler(
                org.eclipse.jetty.servlet.ServletContextHandler.SESSIONS);
        context.setResourceBase(folder);
        context.addServlet(org.eclipse.jetty.servlet.DefaultServlet.class, "/");
        server.setHandler(context);
        server.start();
        return ((org.eclipse.jetty.server.ServerConnector) server.getConnectors()[0]).getLocalPort();
    }

    private static Callable<Client> web(int port) {
        return () -> number -> {
            URL page = java.net.URI.create("http://127.0.0.1:" + port + "/page?session=" + number).toURL();
            try (InputStream body = page.openConnection(java.net.Proxy.NO_PROXY).getInputStream()) {
                body.readAllBytes();
            }
        };
    }

    private static Callable<Client> database(String address) throws SQLException {
        try (Statement statement = DriverManager.getConnection(address).createStatement()) {
            statement.execute("CREATE TABLE orders (id INT PRIMARY KEY, amount INT)");
        }
        return () -> {
            Connection connection = DriverManager.getConnection(address);
            return number -> {
                for (String sql : List.of("INSERT INTO orders VALUES (?, 1)", "SELECT * FROM orders WHERE id = ?",
                        "UPDATE orders SET amount = 2 WHERE id = ?", "DELETE FROM orders WHERE id = ?")) {
                    try (PreparedStatement statement = connection.prepareStatement(sql)) {
                        statement.setInt(1, number);
                        statement.execute();
                    }
                }
            };
        };
    }

    private static Callable<Client> zookeeper(String folder) throws Exception {
        System.setProperty("zookeeper.forceSync", "no");
        ServerCnxnFactory factory = ServerCnxnFactory.createFactory(new InetSocketAddress("127.0.0.1", 0), 2 * CLIENTS);
        factory.startup(new ZooKeeperServer(new File(folder), new File(folder), 10_000));
        return () -> {
            ZooKeeper keeper = new ZooKeeper("127.0.0.1:" + factory.getLocalPort(), 200_000, event -> { });
            return number -> {
                String path = keeper.create("/order" + number, new byte[8], ZooDefs.Ids.OPEN_ACL_UNSAFE,
                        CreateMode.EPHEMERAL);
                keeper.getData(path, true, null);
                keeper.delete(path, -1);
            };
        };
    }

    private static Callable<Client> start(String name, String folder) throws Exception {
        System.setProperty("derby.system.home", folder);
        switch (name) {
            case "tomcat":
                return web(tomcat(folder));
            case "jetty":
                return web(jetty(folder));
            case "derby":
                return database("jdbc:derby:memory:shop;create=true");
            case "h2":
                return database("jdbc:h2:mem:shop;LOCK_TIMEOUT=60000");
            default:
                return zookeeper(folder);
        }
    }

    private static void serve(Client client, int first) throws Exception {
        for (int number = first; true; number += CLIENTS) {
            client.request(number);
            if (SERVED.incrementAndGet() == 200) {
                System.out.println("ready");
            }
            LockSupport.parkNanos(2_000_000);
        }
    }

    public static void main(String[] arguments) throws Exception {
        Callable<Client> clients = start(arguments[0], arguments[1]);
        for (int index = 0; index < CLIENTS; index++) {
            int first = index;
            Scene.thread("client", () -> serve(clients.call(), first)).start();
        }
        System.in.readAllBytes();
        System.out.println("served " + SERVED.get());
        Runtime.getRuntime().halt(0);
    }
}
